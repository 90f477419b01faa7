"""These tests check what the figures of a result draw, and how they label it."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchscale as ts
from torchscale.fitting.estimates import Estimate
from torchscale.output import symbols
from torchscale.output.markers import MOST_MARKERS, group_sizes
from torchscale.output.posterior_plots import plot_corner, plot_traces
from torchscale.output.scaling_plots import (
    plot_collapse,
    plot_corrected,
    plot_corrections,
    plot_data,
    plot_residuals,
)
from torchscale.output.stability_plot import plot_stability
from torchscale.results.notation import with_errors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def points(ax, hollow=False):
    lines = [container[0] for container in ax.containers]
    chosen = [line for line in lines if (line.get_markerfacecolor() == "none") == hollow]
    return np.concatenate([line.get_xydata() for line in chosen])


def distance_from_curve(ax):
    (curve,) = (line for line in ax.lines if line.get_label().startswith("$F$"))
    x, y = points(ax).T
    return np.abs(y - np.interp(x, *curve.get_data())).max()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    "plot", [plot_data, plot_collapse, plot_corrected, plot_corrections, plot_residuals]
)
def test_a_plot_draws_on_the_callers_axes_and_changes_no_setting(result, plot):
    settings, ax = dict.copy(matplotlib.rcParams), Figure().add_subplot()
    assert plot(result, ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()
    assert dict.copy(matplotlib.rcParams) == settings


@pytest.mark.parametrize(
    ("plot", "count"), [(plot_corner, 3), (plot_traces, 2), (plot_stability, 2)]
)
def test_panels_fill_the_callers_subfigure(result, plot, count):
    part = Figure().subfigures(2)[0]
    assert plot(result, part, names=["tc", "nu"]) is part
    assert len(part.axes) == count
    with pytest.raises(ts.InputError, match="Did you mean 'tc'"):
        plot(result, names=["Tc"])


def test_subtracting_the_corrections_puts_the_points_on_the_curve(result):
    assert distance_from_curve(plot_corrected(result)) < 0.01
    assert distance_from_curve(plot_collapse(result)) > 0.025
    assert legend(plot_collapse(result)) == ["8", "12", "16", "24", "$F$"]


def test_the_corrected_points_lie_on_the_curve_although_other_draws_have_another_F(result):
    other = result.samples | {"c3": torch.full_like(result.samples["c3"], 0.3)}
    assert distance_from_curve(plot_corrected(replace(result, samples=other))) < 0.01


def test_the_curve_follows_the_points_when_the_scale_of_x_is_unknown(result):
    wide = result.samples | {"c1": torch.linspace(0.3, 3.0, 40, dtype=torch.float64)}
    assert "$F$ (MAP)" in legend(plot_collapse(replace(result, samples=wide)))
    ax = plot_corrected(replace(result, samples=wide))
    assert "$F$ (MAP)" in legend(ax)
    assert distance_from_curve(ax) < 0.01


def test_rows_that_were_not_fitted_are_hollow(result):
    ax = plot_data(replace(result, used=result.data.L > 8))
    assert (len(points(ax)), len(points(ax, hollow=True))) == (27, 9)
    assert "not fitted" in legend(ax)


def test_colours_darken_with_size(result):
    lightness = [np.dot(group.colour[:3], (0.3, 0.6, 0.1)) for group in group_sizes(result)]
    assert lightness == sorted(lightness, reverse=True)


def test_a_long_table_is_thinned_but_keeps_its_outlier_and_says_so(result):
    data = ts.artificial_data(1, sizes=range(8, 28), points=200)
    residuals = torch.zeros(len(data), dtype=torch.float64)
    residuals[1234] = 9.0
    long = replace(result, data=data, used=data.L > 0, residuals=residuals)
    ax = plot_residuals(long)
    assert (len(points(ax)), points(ax)[:, 1].max()) == (MOST_MARKERS, 9.0)
    assert ax.get_title("right") == "3,000 of 4,000 points shown"
    assert legend(ax)[0] == "8–10"


@pytest.mark.parametrize(
    ("plot", "changes"), [(plot_traces, {"sampling": None}), (plot_stability, {"stability": ()})]
)
def test_a_plot_that_does_not_apply_says_why(result, plot, changes):
    with pytest.raises(ts.InputError, match="this result has"):
        plot(replace(result, **changes))


def test_a_joint_fit_needs_to_be_told_the_observable(joint):
    with pytest.raises(ts.InputError, match="pass observable="):
        plot_collapse(joint)
    assert len(points(plot_collapse(joint, observable="../<i>"))) == 28


@pytest.mark.parametrize(
    ("name", "maths"),
    [
        ("β", r"\beta"),
        ("Lambda", r"\Lambda"),
        ("1/T", "1/T"),
        ("U4", "U_{4}"),
        ("chi_2", r"\chi_{2}"),
        ("m_abs", r"\mathrm{m\_abs}"),
        ("T (K)", None),
        (r"\input{x}", None),
    ],
)
def test_symbols(name, maths):
    assert symbols.write_symbol(name) == maths


def test_labels_use_the_users_names_and_follow_the_model(renamed):
    result = renamed("d", "beta", "U")
    assert symbols.write_x_label(result) == r"$({\beta} - {\beta}_c)\,{d}^{1/\nu}$"
    assert symbols.write_y_label(result, "") == "${U}$"
    nonlinear = replace(result, model=replace(result.model, field_order=1))
    assert symbols.write_x_label(nonlinear).startswith(r"$u\,{d}^{1/\nu}$")


def test_a_name_that_is_no_symbol_stays_text(renamed):
    ax = plot_data(renamed("L", r"$\frac{$ [K]", "温度"))
    ax.figure.draw_without_rendering()
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\frac{$ [K]", "A")


@pytest.mark.parametrize("label", [r"$t\,L^{z}$", r"$t / {L}^{{z}}$", r"$\nosuch{0}{{$"])
def test_any_label_of_a_users_law_can_be_drawn(result, label):
    law = type("Mine", (ts.PowerLaw,), {"x_label": label})
    ax = plot_residuals(replace(result, options=replace(result.options, law=law)))
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel()[:2] == label[:2]


def test_the_crossings_are_drawn_with_their_limit_and_the_fits_tc(checked, result):
    ax = ts.plot_crossings(checked).axes[0]
    limit = checked.crossings.parameters["tc"].value
    assert points(ax)[:, 1].tolist() == [*(p.T.value for p in checked.crossings.pairs), limit]
    (line,) = (line for line in ax.lines if line.get_label() == "collapse")
    assert line.get_ydata()[0] == checked.parameters["tc"].value
    assert "collapse" not in legend(ts.plot_crossings(checked.crossings).axes[0])
    with pytest.raises(ts.InputError, match="no crossings"):
        ts.plot_crossings(result)


@pytest.mark.parametrize(
    ("name", "c2", "expected"),
    [
        ("m", -0.5, r"${m}\,{L}^{\beta_m/\nu}$"),
        ("chi", 1.9, r"${\chi}\,/\,{L}^{2-\eta}$"),
        ("m", 1.9, r"${m}\,/\,{L}^{c_2}$"),  # which cannot be an order parameter
        ("xi", 0.0, r"${\xi/{L}}$"),
    ],
)
def test_an_axis_has_the_exponent_that_c2_is(renamed, name, c2, expected):
    result = renamed("L", "beta", name)
    parameters = result.parameters | {"c2": Estimate.held(c2)}
    assert symbols.write_y_label(replace(result, parameters=parameters), "") == expected


def test_a_collapse_shows_its_values(result):
    title, c1 = ts.plot_collapse(result).get_title("left"), result.parameters["c1"]
    assert rf"$1/\nu$ = {with_errors(c1.value, c1.total)}" in title and "${T}_c$ = " in title


def test_observables_in_one_figure_have_their_own_shapes(joint):
    legend = ts.plot_influence(joint, names=["tc"]).axes[0].get_legend()
    assert [handle.get_marker() for handle in legend.legend_handles[-2:]] == ["o", "x"]
    legend.figure.draw_without_rendering()
