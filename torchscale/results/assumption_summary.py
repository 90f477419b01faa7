"""This module writes what a result says of its assumptions about the corrections to scaling."""

from torchscale.fitting.estimates import Estimate
from torchscale.results.assumption_records import Assumption
from torchscale.results.findings import Findings
from torchscale.results.notation import format_estimate, with_errors
from torchscale.results.summary import format_optional
from torchscale.results.text_tables import Table

# A further assumption is worth a mention if it shrinks an error to this share, or less.
_WORTH_SAYING = 0.5


def tabulate_assumptions(result: Findings) -> Table:
    """List the estimates under each assumption, and how well the data accept it."""
    names = list(result.assumptions["any"].estimates)
    rows = []
    for key, assumption in result.assumptions.items():
        title = assumption.statement if key == "given" else key
        estimates = assumption.estimates
        values = [_format_with_total(estimates[n]) if n in estimates else "" for n in names]
        log_odds = format_optional(assumption.log_odds, "+z.1f")
        verdict = "accepted" if assumption.accepted else "rejected"
        if assumption.made:
            verdict += ", assumed"
        rows.append((title, *values, log_odds, f"{assumption.shift:.1f}", verdict))
    return Table(("corrections", *names, "log odds", "shift", "verdict"), rows)


def describe_made_assumption(result: Findings) -> str | None:
    """Say that the data accept what the user assumed, and what the estimates are without it.

    Return ``None`` if nothing was assumed, or if the data reject it, which a warning says.
    """
    for key, assumption in result.assumptions.items():
        if assumption.made and assumption.accepted and key != "any":
            without = [
                f"{name} = {_format_with_total(estimate)}"
                for name, estimate in result.assumptions["any"].estimates.items()
                if estimate.total
            ]
            line = f"Assumed: {assumption.statement}. The data allow that, but cannot prove it."
            return f"{line} Without it, {', '.join(without)}." if without else line
    return None


def advise_on_assumption(result: Findings) -> str | None:
    """Name the mildest further assumption that the data accept and that would halve an error.

    Return ``None`` if there is none, or if the fit has warnings or given orders.
    """
    made = [key for key, assumption in result.assumptions.items() if assumption.made]
    if result.warnings or result.options.order != "auto" or made not in (["any"], ["fast"]):
        return None
    for key in ("fast", "none"):
        further = result.assumptions.get(key)
        if further is None or not further.accepted:
            continue
        if halved := _find_halved(further, result.assumptions[made[0]]):
            gained = " and ".join(
                f"{name} = {_format_with_total(further.estimates[name])}" for name in halved
            )
            return (
                f"If you know that {further.statement}, --corrections {key} gives {gained}. The "
                "data allow that, but cannot prove it."
            )
    return None


def _find_halved(further: Assumption, made: Assumption) -> list[str]:
    """Name the quantities whose total error the further assumption would at least halve."""
    return [
        name
        for name, estimate in further.estimates.items()
        if 0 < (estimate.total or 0.0) <= _WORTH_SAYING * (made.estimates[name].total or 0.0)
    ]


def _format_with_total(estimate: Estimate) -> str:
    return (
        with_errors(estimate.value, estimate.total) if estimate.total else format_estimate(estimate)
    )
