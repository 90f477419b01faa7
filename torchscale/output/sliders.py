"""What the report's collapse with sliders needs: the points, and the range of each slider."""

from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from torchscale.crosschecks.crossings import c2_name
from torchscale.output.markers import size_groups
from torchscale.results.result import Result, view_system

_MOST_POINTS = 1500  # of each observable, so that the page follows the hand
_ERRORS = 10.0  # a slider reaches at least so many total errors each way
_LEAST_REACH = {"c1": 0.3, "c2": 0.25}  # the first as a share of c1


def slider_panels(result: Result) -> list[dict[str, Any]]:
    """One for each observable of each system, for the power law in one variable."""
    views = (view_system(result, label) for label in result.data.systems)
    return [panel for view in views for panel in _make_panels(view)]


def _make_panels(result: Result) -> list[dict[str, Any]]:
    if result.data.scans_h:
        return []
    if result.growth or result.model.law != "power" or "c1" not in result.parameters:
        return []
    data, groups, panels = result.data, size_groups(result), []
    L, T, A, dA, used = (c.numpy() for c in (data.L, data.T, data.A, data.dA, result.used))
    for index, label in enumerate(data.observables):
        rows = np.flatnonzero(used & (data.observable.numpy() == index))
        shown = np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_POINTS])
        names = {"tc": "tc", "c1": "c1", "c2": c2_name(data, label)}
        largest = T[rows][L[rows] == L[rows].max()]
        reaches = {**_LEAST_REACH, "tc": float(np.ptp(largest) or np.ptp(T[rows])) / 4}
        reaches["c1"] *= result.parameters["c1"].value
        sliders = {}
        for role, name in names.items():
            estimate = result.parameters[name]
            reach = max(reaches[role], _ERRORS * (estimate.total or 0.0))
            reach = min(reach, 0.9 * estimate.value) if role == "c1" else reach
            sliders[role] = {"value": estimate.value, "reach": reach}
        series = []
        for group in groups:
            if len(own := shown[group.holds(L[shown])]):
                points = np.column_stack([column[own] for column in (L, T, A, dA)]).tolist()
                series.append(
                    {"label": group.label, "colour": to_hex(group.colour), "points": points}
                )
        thinned = f"{len(shown):,} of {len(rows):,} points" if len(shown) < len(rows) else ""
        title = ", ".join(filter(None, (data.parts[index].observable, data.systems[0])))
        panels.append({"title": title, "thinned": thinned, "sliders": sliders, "series": series})
    return panels
