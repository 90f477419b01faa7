"""This module checks a result by methods that need no collapse.

It compares the estimates with the limits of the crossings of the sizes. If the dimension is known,
it also looks for signs of a first-order transition, and ranks the universality classes.
"""

import math
from dataclasses import replace

import numpy as np

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import name_system
from torchscale.analysis.checks.first_order import check_first_order
from torchscale.crosschecks.crossings import extrapolate_crossings, name_parameter
from torchscale.crosschecks.universality import classify
from torchscale.errors import AnalysisError
from torchscale.fitting.estimates import Estimate
from torchscale.model.laws import LAWS
from torchscale.results.crossing_records import Crossings
from torchscale.results.notation import with_errors
from torchscale.results.records import Agreement, Measured
from torchscale.results.result import Result, view_system
from torchscale.warnings import MethodsDisagreeWarning, SetsDisagreeWarning, WrongLawWarning

_LAWS_WITH_CROSSINGS = ("power", "log", "bkt")  # A user's law may have crossings too.


def cross_check(result: Result) -> Result:
    """Return a result with the verdict of the crossings, and the classes if ``dim`` was given."""
    if len(result.data.systems) > 1:
        result = _check_each_system(result)
    else:
        result = _check_one_system(result)
    if result.options.dim is None:
        return result
    return classify(result, result.options.dim)


def _check_one_system(result: Result) -> Result:
    """Check the result of one system against its crossings, and for a first-order transition."""
    law, dim = result.model.law, result.options.dim
    may_cross = law in _LAWS_WITH_CROSSINGS or law not in LAWS
    if "tc" not in result.parameters or not may_cross:
        return result
    # The crossings must not seem to vouch for a model that is known to be wrong.
    is_wrong = any(isinstance(w, WrongLawWarning | SetsDisagreeWarning) for w in result.warnings)
    is_collapse = not result.growth
    if is_collapse and not is_wrong:
        result = _check_crossings(result)
    # The signs of a first-order transition are those of curves in one variable.
    if dim is None or result.data.scans_h:
        return result
    if warning := check_first_order(result, dim):
        return replace(result, warnings=(warning, *result.warnings))
    return result


def _check_each_system(result: Result) -> Result:
    """Check each system. Keep all their warnings, and the verdict of the one that agrees least."""
    warnings, verdicts = [], []
    for label in result.data.systems:
        checked = _check_one_system(view_system(result, label))
        warnings += [name_system(label, w) for w in checked.warnings if w not in result.warnings]
        verdict = checked.agreement
        if verdict is not None and verdict.tension is not None:
            message = f"{verdict.message} That is system {label}, which agrees least."
            verdicts.append(replace(verdict, message=message))
    agreement = max(verdicts, key=lambda verdict: verdict.tension or 0.0, default=None)
    return replace(result, agreement=agreement, warnings=(*warnings, *result.warnings))


def _check_crossings(result: Result) -> Result:
    """Find the crossings and compare the result with them, or say why that cannot be done."""
    try:
        with np.errstate(all="ignore"):
            crossings = _find_crossings(result)
    # A check that cannot be made must not cost the fit. NumPy's LinAlgError is a ValueError.
    except (AnalysisError, ArithmeticError, ValueError) as error:
        message = f"Not checked against the crossings: {str(error).rstrip('.')}."
        return replace(result, agreement=Agreement(None, None, message))
    return compare_with_crossings(result, crossings)


def compare_with_crossings(result: Result, crossings: Crossings) -> Result:
    """Add the crossings and their verdict to a result, and a warning if they disagree with it."""
    limits = {name: crossings.parameters[name] for name in ("tc", "c1")}
    tension = max(_measure_distance(limits[name], result.parameters[name]) for name in limits)
    values = " and ".join(
        f"{name} = {with_errors(limit.value, limit.total or 0.0)}" for name, limit in limits.items()
    )
    seen = f"they tend to {values}, {tension:.1f} total errors from the fit"
    c2 = result.parameters.get(name_parameter(result.data, crossings.observable))
    if c2 is not None and not c2.fixed:
        seen = f"with the fit's c2 {seen}"
    if tension < policy.SIGNIFICANT:
        agreement = Agreement(True, tension, f"Crossings agree: {seen}.")
        return replace(result, crossings=crossings, agreement=agreement)
    warning = MethodsDisagreeWarning(
        f"The crossings disagree with the collapse: {seen}. Corrections to scaling may "
        "be stronger than either allows, or a fixed exponent may be wrong. Run torchscale "
        "crossings, and drop small sizes with --sizes."
    )
    return replace(
        result,
        crossings=crossings,
        agreement=Agreement(False, tension, f"Crossings disagree: {seen}."),
        warnings=(warning, *result.warnings),
    )


def _find_crossings(result: Result) -> Crossings:
    """Find and extrapolate the crossings of A / L^c2, with the c2 of the result.

    An observable whose c2 is held is preferred, since its crossings owe nothing to the fit.

    Raises:
        AnalysisError: The crossings cannot check this result. The message says why.
    """
    data, parameters = result.data, result.parameters
    if result.model.law != "power" or "tc" not in parameters or "c1" not in parameters:
        raise AnalysisError("they are extrapolated only for the power law")
    if data.scans_h:
        raise AnalysisError("they need a table with one variable")
    usable = {
        label: parameters[name_parameter(data, label)]
        for index, label in enumerate(data.observables)
        if not _has_large_background(result, index)
    }
    if not usable:
        raise AnalysisError("a large background moves them")
    held = {label: c2 for label, c2 in usable.items() if c2.fixed}
    powers = {label: Measured(c2.value, c2.total or 0.0) for label, c2 in (held or usable).items()}
    # A held omega is not passed on, because slopes have analytic corrections that may be slower.
    return extrapolate_crossings(data, powers, None, result.options.seed)


def _has_large_background(result: Result, index: int) -> bool:
    """Return whether an observable's background exceeds half its typical A on the smallest size.

    A smaller background is one more correction to scaling, which the extrapolation allows for.
    """
    data = result.data
    background = result.parameters.get(name_parameter(data, data.observables[index], "background"))
    L, A = data.L[data.observable == index], data.A[data.observable == index]
    typical = float(A[L.min() == L].abs().median())
    return background is not None and abs(background.value) > typical / 2


def _measure_distance(limit: Estimate, fitted: Estimate) -> float:
    """Return the difference of two estimates, over their total errors in quadrature."""
    return abs(limit.value - fitted.value) / math.hypot(limit.total or 0.0, fitted.total or 0.0)
