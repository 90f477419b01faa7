"""This check warns if a transition looks like one of first order.

Such a transition also gives a collapse, with c1 equal to the dimension. An effective exponent may
come near that by chance, so the warning needs a second sign in the curves.
"""

from collections.abc import Iterator

import numpy as np

from torchscale.analysis import policy
from torchscale.crosschecks.crossings import name_parameter
from torchscale.crosschecks.interpolation import Sweep, split_into_sweeps
from torchscale.fitting.estimates import Estimate
from torchscale.results.notation import with_errors
from torchscale.results.result import Result
from torchscale.warnings import FirstOrderWarning

_MOST_NAMED_SIGNS = 3


def check_first_order(result: Result, dim: int) -> FirstOrderWarning | None:
    """Return a warning if c1 is compatible with the dimension and the data show a second sign."""
    c1 = result.parameters.get("c1")
    if c1 is None or not _reaches_dimension(c1, dim):
        return None
    signs = list(_list_signs(result, dim))[:_MOST_NAMED_SIGNS]
    if not signs:
        return None
    return FirstOrderWarning(
        f"c1 = {with_errors(c1.value, c1.total or 0.0)} is compatible with the dimension, {dim}, "
        f"and {' and '.join(signs)}. The transition may be of first order, and then these are "
        "no critical exponents. Look for two peaks in the histogram of the energy."
    )


def _reaches_dimension(exponent: Estimate, dim: int) -> bool:
    """Return whether an exponent comes nearer to the dimension than in any continuous class."""
    highest = exponent.value + policy.SIGNIFICANT * (exponent.total or 0.0)
    return (
        exponent.value > policy.FIRST_ORDER_VALUE * dim
        and highest > policy.FIRST_ORDER_WITH_ERRORS * dim
    )


def _list_signs(result: Result, dim: int) -> Iterator[str]:
    """Yield, in words, at most one sign of a first-order transition for each observable."""
    for label in sorted(result.data.observables):
        name, c2 = label or "A", result.parameters.get(name_parameter(result.data, label))
        if c2 is None:
            continue
        if _reaches_dimension(c2, dim):
            yield f"{name} grows as the volume"
            continue
        # The other signs are those of an observable that neither grows nor vanishes with L.
        scales_with_size = abs(c2.value) > policy.SIGNIFICANT * (c2.total or 0) + policy.JUMP * dim
        sweeps = list(split_into_sweeps(result.data, label).values())
        if scales_with_size or len(sweeps) < 2:
            continue
        if _has_growing_dip(sweeps, dim):
            yield f"{name} has a dip or a spike that grows with L"
        elif _is_negative_cumulant(sweeps[-1]):
            yield f"{name} turns negative, as a Binder cumulant does where phases coexist"
        elif not c2.fixed and _falls_towards_zero(sweeps[-1]):
            yield f"{name} tends to a jump"


def _has_growing_dip(sweeps: list[Sweep], dim: int) -> bool:
    """Return whether a dip or a spike grows clearly from the middle size to the largest.

    That of a Binder ratio grows with the volume at a first-order transition, and saturates at a
    continuous one.
    """
    middle, largest = sweeps[(len(sweeps) - 1) // 2], sweeps[-1]
    least_growth = (largest.size / middle.size) ** (dim * policy.DEEPENING)
    for sign in (1, -1):
        before, error_before = _measure_overshoot(middle, sign)
        after, error_after = _measure_overshoot(largest, sign)
        is_significant = after - before > policy.SIGNIFICANT * np.hypot(error_before, error_after)
        if after > least_growth * before and is_significant:
            return True
    return False


def _measure_overshoot(sweep: Sweep, sign: int) -> tuple[float, float]:
    """Return how far the maximum of sign * A stands above both ends of a curve, and its error."""
    _, A, dA, _ = sweep.sketch
    top = int((sign * A - dA).argmax())
    higher_end = 0 if sign * A[0] > sign * A[-1] else -1
    height = max(float(sign * (A[top] - A[higher_end])), 0.0)
    return height, float(np.hypot(dA[top], dA[higher_end]))


def _is_negative_cumulant(sweep: Sweep) -> bool:
    """Return whether a curve has the plateau of a Binder cumulant, and dips clearly below zero."""
    _, A, dA, _ = sweep.sketch
    lowest, highest = policy.CUMULANT_LIMITS
    return bool(lowest < A.max() < highest and (A + policy.SIGNIFICANT * dA).min() < 0)


def _falls_towards_zero(sweep: Sweep) -> bool:
    """Return whether a curve is never negative and falls below half its maximum."""
    return 0 <= sweep.A.min() < sweep.A.max() / 2
