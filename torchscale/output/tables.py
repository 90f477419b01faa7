"""Tables as CSV, with numbers in full precision. What was not computed is an empty cell."""

from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Any

from torchscale.output.evaluated import (
    ScaledRows,
    all_rows,
    evaluate_term,
    is_surface,
    label_of,
    term,
)
from torchscale.results.crossing_records import Crossings
from torchscale.results.quantity_kinds import is_undetermined, order_quantities
from torchscale.results.records import Measured
from torchscale.results.result import Result, view_system
from torchscale.results.text_tables import to_csv


def parameters_csv(result: Result) -> str:
    """A row for each parameter and derived quantity."""
    numbers = ("value", "sd", "systematic", "total", "map", "ess", "r_hat")
    rows = []
    for name, estimate in order_quantities(result).items():
        cells = [getattr(estimate, number, None) for number in numbers]
        interval = (estimate and estimate.interval) or (None, None)
        status = "fixed" if estimate and estimate.fixed else "free"
        status = "not determined" if is_undetermined(result, name) else status
        rows.append([name, *cells[:5], *interval, *cells[5:], status])
    return to_csv(["parameter", *numbers[:5], "low95", "high95", *numbers[5:], "status"], rows)


def models_csv(result: Result) -> str:
    """A row for each model that was compared, best first."""
    evidence = ("log_evidence", "sampled_log_evidence", "sampled_error")
    scores = (*evidence, "converged", "chosen", "member", "weight")
    rows = (
        [s.model.order, s.model.field_order, " ".join(s.model.terms)]
        + [getattr(s, name) for name in scores]
        for s in result.models
    )
    return to_csv(["order", "field_order", "terms", *scores], rows)


def stability_csv(result: Result) -> str:
    """A row for each refit of the scan, with the value and sd of each quantity."""
    facts = ("kind", "label", "points", "smallest_size", "window", "log_odds", "weight")
    tests = ("chi2", "dof", "p_value")
    names = list(dict.fromkeys(name for refit in result.stability for name in refit.estimates))
    rows = (
        [getattr(refit, fact) for fact in facts]
        + [number for name in names for number in refit.estimates.get(name, (None, None))]
        + [getattr(refit, test) for test in tests]
        for refit in result.stability
    )
    return to_csv([*facts, *_sd_header(names), *tests], rows)


def collapse_csv(result: Result) -> str:
    """Every row of the data, with its scaled variables at the MAP and its residual."""
    columns = dict(
        zip(ScaledRows._fields, (column.tolist() for column in all_rows(result)), strict=True)
    )
    if result.data.h is None:
        del columns["h"]
    if not any(columns["xh"]):
        del columns["xh"]
    parts = [result.data.parts[index] for index in result.data.part.tolist()]
    columns = {r: [getattr(part, r) for part in parts] for r in _name_labels(result)} | columns
    return to_csv(list(columns), zip(*columns.values(), strict=True))


def scaling_function_csv(result: Result) -> str:
    """F and each correction f_n, with its sd: averaged over the posterior, and at the MAP.

    A surface has a row for each point of a grid in x and xh.
    """
    roles, orders = _name_labels(result), range(result.model.order + 1)
    has_xh = bool(all_rows(result).xh.any())

    def rows() -> Iterator[list[Any]]:
        for part in result.data.parts:
            view = view_system(result, part.system or None)
            label = label_of(view, part.observable or None)
            kinds = [(n, label, at_map) for at_map in (False, True) for n in orders]
            if is_surface(view, label):
                curves = [evaluate_term(view, *kind, None, None) for kind in kinds]
            else:
                curves = [term(view, *kind) for kind in kinds]
            x, xh = curves[0].x, curves[0].xh
            columns = [x, 0 * x if xh is None else xh] if has_xh else [x]
            columns += [field for curve in curves for field in (curve.mean, curve.sd)]
            for row in zip(*(column.flatten().tolist() for column in columns), strict=True):
                yield [*(getattr(part, role) for role in roles), *row]

    stems = [(f"f{n}" if n else "F") + kind for kind in ("", "_map") for n in orders]
    return to_csv([*roles, *(["x", "xh"] if has_xh else ["x"]), *_sd_header(stems)], rows())


def _name_labels(result: Result) -> list[str]:
    """Name the columns that tell the parts of a joint fit apart."""
    labels = {"system": result.data.systems, "observable": result.data.observables}
    return [role for role, own in labels.items() if len(own) > 1]


def crossings_csv(found: Crossings) -> str:
    """A row for each pair of sizes."""
    others = found.other_observables
    rows = (
        [*pair.sizes, *_with_sd(pair.T, pair.A, pair.c1, *map(pair.c2.get, others))]
        for pair in found.pairs
    )
    names = ("T", "A", "c1", *(f"c2_{label}" for label in others))
    return to_csv(["L1", "L2", *_sd_header(names)], rows)


def sizes_csv(result: Result) -> str:
    """A row for each size of a fit against L alone. c2 is between it and the size before."""
    rows = (
        [own.observable, size, *_with_sd(T, A, c2), fitted]
        for own in result.growth
        for size, T, A, c2, fitted in zip_longest(
            own.sizes, own.T, own.A, (None, *own.effective), own.fitted
        )
    )
    return to_csv(["observable", "L", *_sd_header(["T_peak", "A", "c2"]), "A_fitted"], rows)


def _sd_header(names: Iterable[str]) -> list[str]:
    return [name + end for name in names for end in ("", "_sd")]


def _with_sd(*numbers: Measured | None) -> list[float | None]:
    return [cell for m in numbers for cell in ((m.value, m.sd) if m else (None, None))]
