"""This module puts the decisions of a plan into words, which read like the methods of a paper."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import ALTERNATIVES, FitPlan, Reason
from torchscale.fitting.pool import Pool
from torchscale.model.definition.terms import FASTER_DRIFTS
from torchscale.results.assumption_records import ASSUMED
from torchscale.results.summary import format_count


def describe_rows(data: ScalingData, mask: Tensor) -> str:
    """Describe some rows of a table by their ranges of L, of T and of any h that is scanned."""
    L, T, name = data.L[mask], data.T[mask], data.provenance.names[1]
    sizes = f"L from {L.min():g} to {L.max():g}"
    if len(data.systems) > 1:
        return f"{sizes} in {len(data.systems)} systems"
    ranges = f"{name} from {T.min():g} to {T.max():g}"
    if not data.scans_h or (h := data.get_h(mask)) is None:
        return f"{sizes} and {ranges}"
    of_h = f"{data.provenance.h_name} from {h.min():g} to {h.max():g}"
    return f"{sizes}, {ranges} and {of_h}" if T.min() < T.max() else f"{sizes} and {of_h}"


def explain_rows(
    plan: FitPlan, data: ScalingData, bins: int, swept: bool, narrower: bool
) -> Iterator[Reason]:
    """Say which rows are fitted, and why.

    Args:
        plan: The plan, which has no reasons yet.
        data: The whole table.
        bins: The number of rows on which the models were compared.
        swept: Whether the table is a sweep far wider than the region that scales.
        narrower: Whether rows were dropped because no model described them all.
    """
    count = int(plan.grid.partition(":")[0])  # The digest begins with the number of fitted rows.
    total = len(data)
    if swept and plan.family.specification.law.describes_runs:
        text = (
            f"The earliest steps do not scale, so the fit uses the {count} of {total} points after "
            f"each curve's steepest fall, with {plan.rows.label}."
        )
    elif swept:
        text = (
            f"The sweep is far wider than the critical region, so the fit uses the {count} of "
            f"{total} points around the crossing, with {plan.rows.label}; the window is "
            "narrower for larger sizes. More points there would help."
        )
    elif narrower:
        is_critical = not plan.family.specification.law.log_x
        window = "the window nearest to the transition" if is_critical else "a narrower window"
        text = (
            f"No model described all {total} points well, so the fit uses the {count} of the "
            f"larger sizes and {window}, with {plan.rows.label}."
        )
    else:
        text = f"The fit uses all {total} points, with {plan.rows.label}."
    yield Reason("rows", text, noted=swept or narrower)
    if plan.nominal_error is not None:
        text = (
            f"The data have next to no noise. Each point was given an error of "
            f"{plan.nominal_error:g} of half its curve's range, for the model's own inaccuracy."
        )
        yield Reason("rows", text, noted=True)
    if bins < total:
        kind = "points that cover the same range" if data.scans_h else "bins of neighbouring points"
        yield Reason("rows", f"Models were compared on {bins} {kind}.", noted=True)


def explain_models(plan: FitPlan, tried: Pool, terms: Sequence[Reason]) -> Iterator[Reason]:
    """Say which models are averaged, and why, and what they are checked against.

    ``tried`` is the pool before its light members were dropped, and ``terms`` has the reasons for
    the optional terms.
    """
    family = plan.family
    held = ", ".join(f"{name} = {value:g}" for name, value in plan.options.fix.items())
    with_held = f", and with {held} held" if held else ""
    yield Reason(
        "model",
        f"The law is {family.law}, with {format_count(family.order, 'term')} of corrections and "
        f"{format_count(family.field_order, 'nonlinear term')} in the scaling field{with_held}.",
    )
    if plan.options.corrections != "any":
        assumed = ASSUMED[plan.options.corrections]
        yield Reason("model", f"It is assumed that {assumed}.")
    if any(name.startswith(tuple(FASTER_DRIFTS)) for name in family.free):
        yield Reason("terms", "Corrections faster than the leading one have terms of their own.")
    if plan.systems:
        yield Reason(
            "model",
            "Each system was first fitted alone, which chose its rows and its terms. In the joint "
            "fit each has its own strength of corrections, weighted as it is alone.",
        )
    yield from terms
    if family.specification.law.describes_runs:
        yield Reason(
            "terms",
            "Each size has an offset of its own, and wanders about the law along T, most of all "
            "early in training. The sizes of both effects are learned.",
        )
    else:
        yield Reason("frames", "T and A are normalised by their ranges on the largest fitted size.")
    if len(tried.members) == 1:
        yield Reason("members", "That one model is fitted, as the options leave no other.")
    else:
        yield Reason(
            "members",
            f"Data cannot settle how fast the corrections decay and how strong they are, so "
            f"{len(tried.members)} priors on them were tried, and weighted by their evidence to "
            f"the power {family.tempering:g}. The answer is the average of the "
            f"{len(family.members)} that have a weight worth counting. The best member has "
            f"{tried.best.members[0].name}; a strength is that of the corrections on the "
            "smallest size.",
        )
    if plan.reference is not None:
        count = format_count(len(plan.reference.members), "model")
        yield Reason("checks", f"The systematic error is the distance from the default {count}.")
    checks = [check.rows.label for check in plan.checks if check.kind != "wider"]
    checks += [
        ALTERNATIVES[alternative.role] for alternative in plan.alternatives if alternative.role
    ]
    if checks:
        yield Reason("checks", f"The answer is checked against {'; '.join(checks)}.")
