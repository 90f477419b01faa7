"""Figures 3 to 5: the Binder ratio of the Ising model on the simple cubic lattice."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paper import panels
from torchscale.output.canvas import ACCENTS, SMALL_SIZE, styled
from torchscale.output.study_plot import add_series_legend
from torchscale.results.notation import with_errors
from torchscale.studies import Fit, Row, tabulate
from torchscale.studies.datasets import load_datasets

SYMBOLS = {"tc": r"$\beta_c \, J$", "c1": r"$1/\nu$", "c3": r"$\omega$"}
BINDER = r"$U = \langle m^4 \rangle / \langle m^2 \rangle^2$"
LINEAR_X = r"$X_1 = (\beta - \beta_c) J \, L^{1/\nu}$"
NONLINEAR_X = r"$X_1 = [(\beta - \beta_c) J + \ldots] \, L^{1/\nu}$"
PUBLISHED = [
    ["Harada (2015)", "0.221652(2)", "1.587(2)", "0.83(9)", ""],
    # arXiv:1806.03558 for the first; the exponents of arXiv:1004.4486 as Harada quotes them.
    ["best known", "0.221654626(5)", "1.5873(6)", "0.832(6)", ""],
]


def figure3(grid: dict[str, Any]) -> Figure:
    """Draw the Binder ratio, with its crossings enlarged, and its errors."""
    dataset = load_datasets(grid["data"])[0]
    L, beta, U, dU = (getattr(dataset.data, name).numpy() for name in ("L", "T", "A", "dA"))
    critical = dataset.truth["tc"]
    figure, axes = panels.panels(1, 2, 3.0)
    ratio, errors = axes.flat
    inset = styled(ratio.inset_axes((0.64, 0.55, 0.33, 0.41)))
    for ax in (ratio, inset):
        panels.draw_sizes(ax, L, beta, U, dU, line=0.6)
    ratio.set(xlabel=r"$\beta J$", ylabel=BINDER, xticks=(0.21, 0.22, 0.23, 0.24))
    inset.axvline(critical, color="0.2", linestyle="--", linewidth=0.7)
    inset.set(xlim=(0.2214, 0.2224), ylim=(1.51, 1.64), xticks=(0.2216, 0.2222))
    inset.tick_params(labelsize=SMALL_SIZE)
    panels.draw_sizes(errors, L, beta, dU, line=0.6)
    errors.set(xlabel=r"$\beta J$", ylabel=r"$\delta U$", yscale="log", xticks=ratio.get_xticks())
    panels.legend(errors, loc="upper right")
    panels.letter(axes, ["Binder ratio", "Its error"])
    panels.footnote(
        figure,
        "One run for each size, reweighted, so its errors are correlated. "
        r"Inset: the crossings drift towards $\beta_c \, J$ (dashed) as $L$ grows.",
    )
    return figure


def figure4(grid: dict[str, Any], fits: list[Fit]) -> Figure:
    """Draw a column for each number of sizes in a group, and a row for each parameter."""
    rows = tabulate(fits)
    groups, models = panels.distinct(rows, "group"), panels.distinct(rows, "model")
    largest = sorted(panels.distinct(rows, "largest"))
    figure, axes = panels.panels(3, len(groups), 6.2, sharex=True, sharey="row")
    for line, name in zip(axes, SYMBOLS, strict=True):
        for ax, group in zip(line, groups, strict=True):
            own = panels.pick(rows, group=group, parameter=name)
            handles = panels.draw_models(ax, own, "largest", models)
        line[0].set_ylabel(SYMBOLS[name])
    for ax in axes[-1]:
        ax.set(xlabel=r"$L_{\max}$", xticks=largest, xlim=(largest[0] - 2, largest[-1] + 2))
        ax.set_ylim(0, 3)  # an undetermined omega would flatten the rest
    panels.letter(axes, [f"Groups of {group} sizes" for group in groups])
    add_series_legend(figure, handles, models, len(models))
    panels.footnote(
        figure,
        f"{panels.method(grid)}. Paper mode gets the best known values (dashed) as a start, "
        "the defaults no guess.\nBars: the total error. Hollow: not determined by the data.",
    )
    _print_estimates(panels.pick(rows, group=4, largest=32), panels.method(grid))
    return figure


def figure5(grid: dict[str, Any], fits: list[Fit]) -> Figure:
    """Draw each model's collapse, with F at X2 = 0, and below it what is left over."""
    figure, axes = panels.panels(2, len(fits), 4.9, sharex=True, sharey="row", height_ratios=(3, 2))
    for (collapse, rest), fit in zip(axes.T, fits, strict=True):
        if fit.outcome["status"] == "ok":
            _draw_collapse(collapse, rest, fit)
    axes[0, 0].set_ylabel(BINDER)
    axes[1, 0].set_ylabel("$U - F$")
    panels.letter(axes, [fit.labels["model"] for fit in fits])
    panels.footnote(
        figure,
        f"{panels.method(grid)}. Line and band: the scaling function without corrections, and its "
        "95% range. Points: the data, scaled at the MAP.",
    )
    _print_estimates(tabulate(fits), panels.method(grid))
    return figure


def _draw_collapse(collapse: Axes, rest: Axes, fit: Fit) -> None:
    (curves,) = fit.outcome["curves"].values()
    x, mean, sd = (np.array(curves["function"][name], float) for name in ("x", "mean", "sd"))
    points = curves["points"]
    offsets = points["y"] - np.interp(points["x"], x, mean)
    for ax, centre, y in ((collapse, mean, points["y"]), (rest, 0 * mean, offsets)):
        ax.fill_between(
            x, centre - 1.96 * sd, centre + 1.96 * sd, color=ACCENTS[3], alpha=0.25, lw=0
        )
        ax.plot(x, centre, color=ACCENTS[3], linewidth=1, label="$F(X_1, X_2 = 0)$", zorder=1.5)
        panels.draw_sizes(ax, points["L"], points["x"], y, points["dy"])
    rest.set_xlabel(NONLINEAR_X if fit.outcome["model"]["field_order"] else LINEAR_X)
    rows = tabulate([fit])
    lines = [f"{symbol} = {_quoted(rows, name)}" for name, symbol in SYMBOLS.items()]
    if "not-converged" in rows[0]["warnings"]:
        lines.append("The fit has not converged.")
    collapse.text(
        0.04, 0.05, "\n".join(lines), transform=collapse.transAxes, fontsize=SMALL_SIZE + 1
    )
    panels.legend(collapse, loc="upper right")


def _quoted(rows: list[Row], name: str) -> str:
    for row in panels.pick(rows, parameter=name):
        text = with_errors(row["value"], row["total"] or 0)
        return text if row["determined"] else f"{text}, not determined"
    return ""


def _print_estimates(rows: list[Row], method: str) -> None:
    lines = []
    for model in panels.distinct(rows, "model"):
        own = panels.pick(rows, model=model)
        remark = own[0]["reason"] or own[0]["warnings"]
        lines.append([model, *(_quoted(own, name) for name in SYMBOLS), remark])
    if lines:
        print(f"L = {rows[0]['selection']}, {method}; total errors in brackets.\n")
        panels.print_table(["", "beta_c", "1/nu", "omega", "warnings"], lines + PUBLISHED)
