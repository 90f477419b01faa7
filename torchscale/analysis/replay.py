"""This module matches a table to the plan of an earlier fit, and warns where they do not suit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch

from torchscale.analysis import policy
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, list_briefly
from torchscale.fitting.plan import FitPlan, compute_digest
from torchscale.model.frame import Frame
from torchscale.model.laws import DynamicLaw, find_law
from torchscale.warnings import PlanMismatchWarning, RowsDroppedWarning, ScalingWarning


def match_to_plan(data: ScalingData, plan: FitPlan) -> ScalingData:
    """Return the table in the form in which a plan is replayed on it.

    Its provenance gains notes and warnings on what is left out, or differs from the plan's table.

    Raises:
        InputError: The table lacks the points that the plan was made for.
    """
    tables = [table for table in _list_forms(data, plan) if _has_planned_points(table, plan)]
    if not tables:
        raise InputError(
            f"the plan was made for other points: it needs the same L and T, with {plan.rows.label}"
        )
    # Counts and their density have the same points, but only one has the plan's scale.
    factors = [_measure_rescaling(table, plan) for table in tables]
    table = tables[factors.index(min(factors))]
    notes = list(_note_other_rows(table, plan))
    warnings = list(_find_mismatches(table, plan, min(factors)))
    keep = _mark_usable_rows(table, plan)
    if lost := int((plan.rows.mask(table) & ~keep).sum()):
        warnings.append(
            RowsDroppedWarning(
                f"left out {lost} of the plan's rows, where A is not positive, since the plan fits "
                "log A. Fit without the plan if A can be negative."
            )
        )
    provenance = table.provenance
    provenance = replace(provenance, notes=(*provenance.notes, *notes))
    provenance = replace(provenance, warnings=(*provenance.warnings, *warnings))
    return table.subset(keep, provenance)


def _list_forms(data: ScalingData, plan: FitPlan) -> Iterator[ScalingData]:
    """Yield the forms that the plan's table may have had.

    They are the table as it is, the table binned by the law, and the table as the law prepares it,
    which also drops the rows that it cannot describe.
    """
    law = find_law(plan.options.law)
    yield data
    if issubclass(law, DynamicLaw):
        yield law.binned(data, plan.options.given_as)
    with suppress(InputError):
        yield law.prepared(data)


def _has_planned_points(data: ScalingData, plan: FitPlan) -> bool:
    has_observables = len(plan.frames) == len(data.parts)
    return has_observables and compute_digest(data, plan.rows.mask(data)) == plan.grid


def _mark_usable_rows(data: ScalingData, plan: FitPlan) -> torch.Tensor:
    """Mark the rows at which every logarithm that the plan's law takes exists."""
    usable = torch.ones_like(data.L, dtype=torch.bool)
    for index, frame in enumerate(plan.frames):
        law = plan.family.specification.law(frame)
        if law.log_x:
            usable &= data.T > 0
        if law.log_A:
            usable &= (data.part != index) | (data.A > 0)
    return usable


def _note_other_rows(data: ScalingData, plan: FitPlan) -> Iterator[str]:
    if others := int((~plan.rows.mask(data)).sum()):
        yield f"The plan leaves out {others} of the {len(data)} rows; it has {plan.rows.label}."


def _find_mismatches(data: ScalingData, plan: FitPlan, factor: float) -> Iterator[ScalingWarning]:
    """Warn of sizes that the plan does not know, and of a large ``factor`` in the scale of A."""
    remedy = "Fit without the plan."
    known = {size for frame in plan.frames for size in frame.sizes}
    known |= {size for check in plan.checks for _, size, _, _ in check.rows.ranges}
    if new := [f"{size:g}" for size in data.sizes if size not in known]:
        yield PlanMismatchWarning(
            f"The plan has no L = {list_briefly(new)}, so that is ignored. {remedy}"
        )
    if factor > policy.MOST_RESCALING:
        yield PlanMismatchWarning(
            f"A or its errors are on another scale than in the plan's table, by a factor of about "
            f"{factor:.2g}, so the plan's priors do not suit them and the errors may be wrong. "
            f"{remedy}"
        )


def _measure_rescaling(data: ScalingData, plan: FitPlan) -> float:
    """Return the largest factor by which the range, the level or the errors of A have changed."""
    factors = [1.0]
    fitted = data.subset(plan.rows.mask(data) & _mark_usable_rows(data, plan))
    has_noise_prior = any(name.startswith("noise") for name, *_ in plan.family.members[0].priors)
    for index, planned in enumerate(plan.frames):
        present = Frame.of(fitted, index)
        if plan.family.specification.law(planned).log_A:
            planned, present = planned.in_logarithms(), present.in_logarithms()
        ratios = [present.a_half / planned.a_half]
        if has_noise_prior and data.has_errors and plan.nominal_error is None:
            ratios.append(present.error / planned.error)
        factors += [max(ratio, 1 / ratio) for ratio in ratios]
        factors.append(1 + abs(present.a_mid - planned.a_mid) / planned.a_half)
    return max(factors)
