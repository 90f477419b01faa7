"""This module draws how much each point of the table influences the estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchscale.errors import AnalysisError
from torchscale.fitting.layer import compute_influences
from torchscale.output import canvas
from torchscale.output.evaluated import scale_all_rows
from torchscale.output.markers import add_legend, draw_all_observables
from torchscale.output.posterior_plots import choose_names, list_default_names
from torchscale.output.scaling_axes import label_x
from torchscale.results.result import Result


def plot_influence(
    result: Result, figure: Any = None, *, names: Sequence[str] | None = None
) -> Figure:
    """Draw how far each estimate moves when one point rises by its error, against the scaled T.

    Args:
        result: A fit with a plan.
        figure: An empty figure or subfigure to fill; by default a new one.
        names: The quantities to show; by default the critical point and the first exponent.
    """
    if names is None:
        names = list_default_names(result)[:2]
    names = choose_names(result, names)
    rows = scale_all_rows(result)
    shifts = compute_influences(result, names)
    if not all(moves.isfinite().all() for moves in shifts.values()):
        raise AnalysisError("the fit has no proper maximum")
    if figure is None:
        figure = canvas.new_figure(min(canvas.PAGE, canvas.COLUMN * len(names)), 2.7)
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        moves = np.where(rows.used, shifts[name].numpy(), np.nan)
        canvas.styled(ax).axhline(0.0, color="0.5", linewidth=0.5)
        entries = draw_all_observables(ax, result, rows, moves)
        label_x(ax, result, rows)
        canvas.label_parameter(ax.yaxis, result, name)
        ax.yaxis.label.set_text(f"shift of {ax.get_ylabel()}")
    add_legend(ax, result, entries, loc="center left", bbox_to_anchor=(1.0, 0.5))
    return figure
