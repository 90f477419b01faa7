"""What a result says of its assumptions, as cells and lines of text."""

from torchscale.fitting.estimates import Estimate
from torchscale.results.assumption_records import Assumption
from torchscale.results.findings import Findings
from torchscale.results.notation import notation, with_errors
from torchscale.results.summary import optional
from torchscale.results.text_tables import Table

_WORTH_SAYING = 0.5  # the share of an error that an assumption may leave


def assumptions_table(result: Findings) -> Table:
    """List the estimates under each assumption, and how well the data accept it."""
    names = list(result.assumptions["any"].estimates)
    rows = [
        (
            each.statement if key == "given" else key,
            *(_write(each.estimates[n]) if n in each.estimates else "" for n in names),
            optional(each.log_odds, "+z.1f"),
            f"{each.shift:.1f}",
            ("accepted" if each.accepted else "rejected") + (", assumed" if each.made else ""),
        )
        for key, each in result.assumptions.items()
    ]
    return Table(("corrections", *names, "log odds", "shift", "verdict"), rows)


def assumption_line(result: Findings) -> str | None:
    """Name the mildest further assumption that the data accept and that would halve an error."""
    made = [key for key, each in result.assumptions.items() if each.made]
    if result.warnings or result.options.order != "auto" or made not in (["any"], ["fast"]):
        return None
    for key in ("fast", "none"):
        other = result.assumptions.get(key)
        if (
            other
            and other.accepted
            and (halved := _find_halved(other, result.assumptions[made[0]]))
        ):
            gained = " and ".join(f"{name} = {_write(other.estimates[name])}" for name in halved)
            return (
                f"If you know that {other.statement}, --corrections {key} gives {gained}. The data "
                "allow that, but cannot prove it."
            )
    return None


def _find_halved(other: Assumption, made: Assumption) -> list[str]:
    return [
        name
        for name, estimate in other.estimates.items()
        if 0 < (estimate.total or 0.0) <= _WORTH_SAYING * (made.estimates[name].total or 0.0)
    ]


def _write(estimate: Estimate) -> str:
    return with_errors(estimate.value, estimate.total) if estimate.total else notation(estimate)
