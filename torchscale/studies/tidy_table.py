"""This module makes the table of a study, which has a row for each fit and parameter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torchscale.studies.entries import Labels
from torchscale.studies.task import Outcome

Row = dict[str, Any]

# In the table, these columns come after those of the labels.
COLUMNS = (
    *("parameter", "value", "sd", "systematic", "total", "low", "high", "fixed", "determined"),
    *("truth", "pull", "law", "order", "field_order", "terms", "points", "warnings"),
    *("status", "reason"),
)


@dataclass(frozen=True)
class Fit:
    """A Fit is one finished fit of a study.

    Attributes:
        labels: The names of its data, selection and model, its seed, and any further labels.
        truth: The known values of its data.
        outcome: What was saved, as plain JSON values.
    """

    labels: Labels
    truth: dict[str, float]
    outcome: Outcome


def tabulate(fits: Sequence[Fit]) -> list[Row]:
    """List the rows of the table. All have the same keys, with ``None`` where there is no value."""
    blank = dict.fromkeys([*(name for fit in fits for name in fit.labels), *COLUMNS])
    return [blank | fit.labels | row for fit in fits for row in _make_rows(fit)]


def _make_rows(fit: Fit) -> Iterator[Row]:
    """Yield a row for each parameter of a fit, or one with the reason if the fit failed."""
    outcome = fit.outcome
    if outcome["status"] != "ok":
        yield {"status": outcome["status"], "reason": outcome["reason"]}
        return
    shared = outcome["model"] | {
        "terms": " ".join(outcome["model"]["terms"]),
        "points": outcome["points"],
        "warnings": " ".join(sorted({warning["code"] for warning in outcome["warnings"]})),
        "status": "ok",
    }
    for name, estimate in outcome["parameters"].items():
        truth, value, total = fit.truth.get(name), estimate["value"], estimate["total"]
        pull = (value - truth) / total if total and None not in (truth, value) else None
        yield shared | estimate | {"parameter": name, "truth": truth, "pull": pull}
