"""A finished fit, held against the crossings, the classes, and the signs of a discontinuity."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchscale.crosschecks.crossings import c2_name, crossings_of
from torchscale.crosschecks.interpolation import Sweep, sweeps_of
from torchscale.crosschecks.universality import classified
from torchscale.errors import AnalysisError
from torchscale.fitting.uncertainty import Estimate
from torchscale.model.laws import LAWS
from torchscale.results.crossing_records import Crossings
from torchscale.results.notation import with_errors
from torchscale.results.records import Agreement, Measured
from torchscale.results.result import Result
from torchscale.warnings import FirstOrderWarning, MethodsDisagreeWarning, WrongLawWarning

_DISAGREEMENT = 3.0  # a tension
_WITH_CROSSINGS = ("power", "log", "bkt")  # a user's law may have them too
_ERRORS = 3.0
# Effective exponents reach D only beyond the correlation length, so these shares of D will do:
# the first for the value, and the second with the errors. Both lie above every continuous class.
_LEAST, _NEARLY = 0.76, 0.92
_JUMP = 0.04  # of D: the beta/nu below which an order parameter does not vanish at tc


def cross_checked(result: Result) -> Result:
    """With the crossings' verdict, and with the classes and their warning if ``dim`` was given."""
    law = result.model.law
    critical = "tc" in result.parameters and (law in _WITH_CROSSINGS or law not in LAWS)
    is_wrong = any(isinstance(warning, WrongLawWarning) for warning in result.warnings)
    if critical and not (result.growth or is_wrong):
        result = _with_crossings(result)
    if (dim := result.options.dim) is None:
        return result
    if critical and (warning := _first_order(result, dim)):
        result = replace(result, warnings=(warning, *result.warnings))
    return classified(result, dim)


def _with_crossings(result: Result) -> Result:
    try:
        with np.errstate(all="ignore"):
            found = _crossings(result)
    # LinAlgError is a ValueError. A check that cannot be made must not cost the fit.
    except (AnalysisError, ArithmeticError, ValueError) as error:
        message = f"Not checked against the crossings: {str(error).rstrip('.')}."
        return replace(result, agreement=Agreement(None, None, message))
    pairs = {n: (found.parameters[n], result.parameters[n]) for n in ("tc", "c1")}
    tension = max(_tension(*pair) for pair in pairs.values())
    limits = " and ".join(f"{name} = {_written(own)}" for name, (own, _) in pairs.items())
    held = result.parameters.get(c2_name(result.data, found.observable))
    with_c2 = "" if held is None or held.fixed else "with the fit's c2 "
    said = f"{with_c2}they tend to {limits}, {tension:.1f} total errors from the fit"
    agree = tension < _DISAGREEMENT
    agreement = Agreement(agree, tension, f"Crossings {'agree' if agree else 'disagree'}: {said}.")
    warning = MethodsDisagreeWarning(
        f"the crossings disagree with the collapse: {said}. Corrections to scaling may "
        "be stronger than either allows, or a fixed exponent may be wrong. Run torchscale "
        "crossings, and drop small sizes with --sizes"
    )
    warnings = result.warnings if agree else (warning, *result.warnings)
    return replace(result, crossings=found, agreement=agreement, warnings=warnings)


def _crossings(result: Result) -> Crossings:
    """Of an observable whose c2 is fixed, if there is one, since that owes the fit nothing."""
    if result.model.law != "power" or not {"tc", "c1"} <= set(result.parameters):
        raise AnalysisError("they are extrapolated only for the power law")
    data, parameters = result.data, result.parameters
    c2 = {
        label: parameters[c2_name(data, label)]
        for index, label in enumerate(data.observables)
        if not _has_large_background(result, index)
    }
    if not c2:
        raise AnalysisError("a large background moves them")
    c2 = {label: e for label, e in c2.items() if e.fixed} or c2
    powers = {label: Measured(e.value, e.total or 0.0) for label, e in c2.items()}
    return crossings_of(data, powers, result.options.fix.get("c3"), result.options.seed)


def _has_large_background(result: Result, index: int) -> bool:
    """A small one is one more correction to scaling, which the extrapolation allows for."""
    data = result.data
    background = result.parameters.get(c2_name(data, data.observables[index], "background"))
    L, A = data.L[data.observable == index], data.A[data.observable == index]
    typical = float(A[L.min() == L].abs().median())
    return background is not None and abs(background.value) > typical / 2


def _tension(own: Estimate, fitted: Estimate) -> float:
    return abs(own.value - fitted.value) / math.hypot(own.total or 0.0, fitted.total or 0.0)


def _written(estimate: Estimate) -> str:
    return with_errors(estimate.value, estimate.total or 0.0)


def _first_order(result: Result, dim: int) -> FirstOrderWarning | None:
    """The warning, if c1 is compatible with the dimension and the data show a second sign."""
    c1 = result.parameters.get("c1")
    if c1 is None or not _reaches(c1, dim) or not (signs := list(_signs(result, dim))):
        return None
    return FirstOrderWarning(
        f"c1 = {with_errors(c1.value, c1.total or 0.0)} is compatible with the dimension, {dim}, "
        f"and {' and '.join(signs[:3])}. The transition may be of first order, and then these are "
        "no critical exponents. Look for two peaks in the histogram of the energy"
    )


def _reaches(exponent: Estimate, dim: int) -> bool:
    reach = exponent.value + _ERRORS * (exponent.total or 0.0)
    return exponent.value > _LEAST * dim and reach > _NEARLY * dim


def _signs(result: Result, dim: int) -> Iterator[str]:
    jump = _JUMP * dim
    for label in sorted(result.data.observables):
        name, c2 = label or "A", result.parameters.get(c2_name(result.data, label))
        sweeps = list(sweeps_of(result.data, label).values())
        if c2 is not None and _reaches(c2, dim):
            yield f"{name} grows as the volume"
        elif c2 is None or abs(c2.value) > _ERRORS * (c2.total or 0) + jump or len(sweeps) < 2:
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
    growth = (large.size / small.size) ** (dim / 4)
    for sign in (1, -1):
        (before, d_before), (after, d_after) = _overshoot(small, sign), _overshoot(large, sign)
        if after > growth * before and after - before > _ERRORS * np.hypot(d_before, d_after):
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
    return bool(0.6 < A.max() < 1.05 and (A + _ERRORS * dA).min() < 0)


def _falls_to_zero(sweep: Sweep) -> bool:
    return 0 <= sweep.A.min() < sweep.A.max() / 2
