"""This module gathers the data for the report's interactive collapse.

In the report, sliders change tc, c1 and c2, and ``templates/sliders.js`` redraws the points. That
script knows only the power law in one variable, so other fits get no sliders.
"""

from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from torchscale.crosschecks.crossings import name_parameter
from torchscale.output.markers import group_sizes
from torchscale.results.result import Result, view_system

# A panel shows at most so many points, so that the page keeps up with the slider.
_MOST_POINTS = 1500
# A slider reaches at least so many total errors to each side of the estimate.
_LEAST_ERRORS = 10.0
# It also reaches at least this share of c1, and this much in c2.
_LEAST_SHARE_OF_C1, _LEAST_REACH_OF_C2 = 0.3, 0.25
# The slider of c1 reaches at most this share of c1, which keeps c1 positive.
_MOST_SHARE_OF_C1 = 0.9


def make_slider_panels(result: Result) -> list[dict[str, Any]]:
    """Return the plain data of a panel for each observable of each system."""
    panels = []
    for system in result.data.systems:
        view = view_system(result, system)
        if _can_slide(view):
            panels += [_make_panel(view, index) for index in range(len(view.data.observables))]
    return panels


def _can_slide(result: Result) -> bool:
    """Return whether a fit is a collapse by the power law in one variable."""
    if result.data.scans_h or result.growth:
        return False
    return result.model.law == "power" and "c1" in result.parameters


def _make_panel(result: Result, index: int) -> dict[str, Any]:
    """Gather the title, the sliders and the fitted points of one observable of one system."""
    data = result.data
    L, T, A, dA = (column.numpy() for column in (data.L, data.T, data.A, data.dA))
    rows = np.flatnonzero(result.used.numpy() & (data.observable.numpy() == index))
    shown = np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_POINTS])
    series = []
    for group in group_sizes(result):
        members = shown[group.holds(L[shown])]
        if len(members):
            points = np.column_stack([column[members] for column in (L, T, A, dA)]).tolist()
            series.append({"label": group.label, "colour": to_hex(group.colour), "points": points})
    return {
        "title": ", ".join(filter(None, (data.parts[index].observable, data.systems[0]))),
        "thinned": f"{len(shown):,} of {len(rows):,} points" if len(shown) < len(rows) else "",
        "sliders": _make_sliders(result, data.observables[index], L[rows], T[rows]),
        "series": series,
    }


def _make_sliders(
    result: Result, label: str, L: np.ndarray, T: np.ndarray
) -> dict[str, dict[str, float]]:
    """Return the fitted value of tc, c1 and c2, and how far each slider reaches to either side."""
    names = {"tc": "tc", "c1": "c1", "c2": name_parameter(result.data, label)}
    range_of_T = float(np.ptp(T[L.max() == L]) or np.ptp(T))
    least_reaches = {
        "tc": range_of_T / 4,
        "c1": _LEAST_SHARE_OF_C1 * result.parameters["c1"].value,
        "c2": _LEAST_REACH_OF_C2,
    }
    sliders = {}
    for role, name in names.items():
        estimate = result.parameters[name]
        reach = max(least_reaches[role], _LEAST_ERRORS * (estimate.total or 0.0))
        if role == "c1":
            reach = min(reach, _MOST_SHARE_OF_C1 * estimate.value)
        sliders[role] = {"value": estimate.value, "reach": reach}
    return sliders
