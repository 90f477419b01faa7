"""The signs that a transition is of first order."""

from collections.abc import Iterator

import numpy as np

from torchscale.analysis import policy
from torchscale.crosschecks.crossings import c2_name
from torchscale.crosschecks.interpolation import Sweep, sweeps_of
from torchscale.fitting.estimates import Estimate
from torchscale.results.notation import with_errors
from torchscale.results.result import Result
from torchscale.warnings import FirstOrderWarning


def check_first_order(result: Result, dim: int) -> FirstOrderWarning | None:
    """Warn if c1 is compatible with the dimension and the data show a second sign."""
    c1 = result.parameters.get("c1")
    if c1 is None or not _reaches(c1, dim) or not (signs := list(_signs(result, dim))):
        return None
    return FirstOrderWarning(
        f"c1 = {with_errors(c1.value, c1.total or 0.0)} is compatible with the dimension, {dim}, "
        f"and {' and '.join(signs[:3])}. The transition may be of first order, and then these are "
        "no critical exponents. Look for two peaks in the histogram of the energy"
    )


def _reaches(exponent: Estimate, dim: int) -> bool:
    reach = exponent.value + policy.SIGNIFICANT * (exponent.total or 0.0)
    return (
        exponent.value > policy.FIRST_ORDER_VALUE * dim
        and reach > policy.FIRST_ORDER_WITH_ERRORS * dim
    )


def _signs(result: Result, dim: int) -> Iterator[str]:
    jump = policy.JUMP * dim
    for label in sorted(result.data.observables):
        name, c2 = label or "A", result.parameters.get(c2_name(result.data, label))
        sweeps = list(sweeps_of(result.data, label).values())
        if c2 is not None and _reaches(c2, dim):
            yield f"{name} grows as the volume"
        elif (
            c2 is None
            or abs(c2.value) > policy.SIGNIFICANT * (c2.total or 0) + jump
            or len(sweeps) < 2
        ):
            continue
        elif _deepens(sweeps, dim):
            yield f"{name} has a dip or a spike that grows with L"
        elif _is_negative_cumulant(sweeps[-1]):
            yield f"{name} turns negative, as a Binder cumulant does where phases coexist"
        elif not c2.fixed and _falls_to_zero(sweeps[-1]):
            yield f"{name} tends to a jump"


def _deepens(sweeps: list[Sweep], dim: int) -> bool:
    """As a Binder ratio's does, with the volume. At a continuous transition it saturates."""
    small, large = sweeps[(len(sweeps) - 1) // 2], sweeps[-1]
    growth = (large.size / small.size) ** (dim * policy.DEEPENING)
    for sign in (1, -1):
        (before, d_before), (after, d_after) = _overshoot(small, sign), _overshoot(large, sign)
        if after > growth * before and after - before > policy.SIGNIFICANT * np.hypot(
            d_before, d_after
        ):
            return True
    return False


def _overshoot(sweep: Sweep, sign: int) -> tuple[float, float]:
    """How far the maximum of sign * A stands above both ends of the curve, and its error."""
    _, A, dA, _ = sweep.sketch
    top, end = int((sign * A - dA).argmax()), 0 if sign * A[0] > sign * A[-1] else -1
    return max(float(sign * (A[top] - A[end])), 0.0), float(np.hypot(dA[top], dA[end]))


def _is_negative_cumulant(sweep: Sweep) -> bool:
    """A cumulant tends to 2/3 or to 1 on the ordered side, by its normalisation."""
    _, A, dA, _ = sweep.sketch
    lowest, highest = policy.CUMULANT_LIMITS
    return bool(lowest < A.max() < highest and (A + policy.SIGNIFICANT * dA).min() < 0)


def _falls_to_zero(sweep: Sweep) -> bool:
    return 0 <= sweep.A.min() < sweep.A.max() / 2
