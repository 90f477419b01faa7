"""This module writes a result's tables as CSV.

Numbers have their full precision, and what was not computed is an empty cell.
"""

from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

from torchscale.output.evaluated import (
    evaluate_across_rows,
    evaluate_term,
    is_surface,
    resolve_label,
    scale_all_rows,
)
from torchscale.results.crossing_records import Crossings
from torchscale.results.quantity_kinds import is_undetermined, order_quantities
from torchscale.results.records import Measured
from torchscale.results.result import Result, view_system
from torchscale.results.text_tables import to_csv


def write_parameters_csv(result: Result) -> str:
    """Write a row for each parameter and derived quantity."""
    numbers = ("value", "sd", "systematic", "total", "map")
    diagnostics = ("ess", "r_hat")
    header = ["parameter", *numbers, "low95", "high95", *diagnostics, "status"]
    rows = []
    for name, estimate in order_quantities(result).items():
        cells: dict[str, Any] = {"parameter": name, "status": "free"}
        if estimate is not None:
            cells |= {field: getattr(estimate, field) for field in (*numbers, *diagnostics)}
            if estimate.interval:
                cells["low95"], cells["high95"] = estimate.interval
            if estimate.fixed:
                cells["status"] = "fixed"
        if is_undetermined(result, name):
            cells["status"] = "not determined"
        rows.append([cells.get(column) for column in header])
    return to_csv(header, rows)


def write_models_csv(result: Result) -> str:
    """Write a row for each model that was compared, best first."""
    evidence = ("log_evidence", "sampled_log_evidence", "sampled_error")
    fields = (*evidence, "converged", "chosen", "member", "weight")
    rows = (
        [score.model.order, score.model.field_order, " ".join(score.model.terms)]
        + [getattr(score, name) for name in fields]
        for score in result.models
    )
    return to_csv(["order", "field_order", "terms", *fields], rows)


def write_stability_csv(result: Result) -> str:
    """Write a row for each refit of the scan, with the value and sd of each quantity."""
    facts = ("kind", "label", "points", "smallest_size", "window", "log_odds", "weight")
    tests = ("chi2", "dof", "p_value")
    names = list(dict.fromkeys(name for refit in result.stability for name in refit.estimates))
    rows = []
    for refit in result.stability:
        row = [getattr(refit, fact) for fact in facts]
        for name in names:
            row += refit.estimates.get(name, (None, None))
        row += [getattr(refit, test) for test in tests]
        rows.append(row)
    return to_csv([*facts, *_add_sd_titles(names), *tests], rows)


def write_collapse_csv(result: Result) -> str:
    """Write every row of the data, with its scaled variables at the MAP and its residual."""
    parts = [result.data.parts[index] for index in result.data.part.tolist()]
    columns = {
        role: [getattr(part, role) for part in parts] for role in _list_label_columns(result)
    }
    for name, column in scale_all_rows(result)._asdict().items():
        columns[name] = column.tolist()
    if result.data.h is None:
        del columns["h"]
    if not any(columns["xh"]):
        del columns["xh"]
    return to_csv(list(columns), zip(*columns.values(), strict=True))


def write_scaling_function_csv(result: Result) -> str:
    """Write F and each correction f_n with its sd, averaged over the posterior and at the MAP.

    A surface has a row for each point of a grid in x and xh.
    """
    roles = _list_label_columns(result)
    has_xh = bool(scale_all_rows(result).xh.any())
    terms = {}  # This gives the number of each column's term, and whether it is at the MAP.
    for ending, at_map in (("", False), ("_map", True)):
        for n in range(result.model.order + 1):
            name = f"f{n}" if n else "F"
            terms[name + ending] = n, at_map

    rows = []
    for part in result.data.parts:
        view = view_system(result, part.system or None)
        label = resolve_label(view, part.observable or None)
        if is_surface(view, label):
            curves = [
                evaluate_term(view, n, label, at_map, None, None) for n, at_map in terms.values()
            ]
        else:
            curves = [evaluate_across_rows(view, n, label, at_map) for n, at_map in terms.values()]
        x, xh = curves[0].x, curves[0].xh
        columns = [x]
        if has_xh:
            columns.append(0 * x if xh is None else xh)
        for curve in curves:
            columns += [curve.mean, curve.sd]
        labels = [getattr(part, role) for role in roles]
        for numbers in zip(*(column.flatten().tolist() for column in columns), strict=True):
            rows.append([*labels, *numbers])
    variables = ["x", "xh"] if has_xh else ["x"]
    return to_csv([*roles, *variables, *_add_sd_titles(terms)], rows)


def _list_label_columns(result: Result) -> list[str]:
    """Name the columns that tell the parts of a joint fit apart."""
    labels = {"system": result.data.systems, "observable": result.data.observables}
    return [role for role, values in labels.items() if len(values) > 1]


def write_crossings_csv(crossings: Crossings) -> str:
    """Write a row for each pair of sizes that cross."""
    others = crossings.other_observables
    rows = (
        [*pair.sizes, *_split_into_cells(pair.T, pair.A, pair.c1, *map(pair.c2.get, others))]
        for pair in crossings.pairs
    )
    names = ("T", "A", "c1", *(f"c2_{label}" for label in others))
    return to_csv(["L1", "L2", *_add_sd_titles(names)], rows)


def write_sizes_csv(result: Result) -> str:
    """Write a row for each size of a fit against L alone, with the c2 from the size before it."""
    rows = []
    for growth in result.growth:
        effective = (None, *growth.effective)
        # A fit at one T has no positions of peaks, so its column T is filled with None.
        columns = zip_longest(growth.sizes, growth.T, growth.A, effective, growth.fitted)
        for size, T, A, c2, fitted in columns:
            rows.append([growth.observable, size, *_split_into_cells(T, A, c2), fitted])
    return to_csv(["observable", "L", *_add_sd_titles(["T_peak", "A", "c2"]), "A_fitted"], rows)


def _add_sd_titles(names: Iterable[str]) -> list[str]:
    """Return the titles of two columns for each name: that of its value, and that of its sd."""
    return [name + end for name in names for end in ("", "_sd")]


def _split_into_cells(*numbers: Measured | None) -> list[float | None]:
    """Return two cells for each number: its value and its sd."""
    cells: list[float | None] = []
    for number in numbers:
        cells += (None, None) if number is None else (number.value, number.sd)
    return cells
