"""A finished fit, held against the crossings, the classes, and the signs of a discontinuity."""

import math
from dataclasses import replace

import numpy as np

from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import name_system
from torchscale.analysis.checks.first_order import check_first_order
from torchscale.crosschecks.crossings import c2_name, crossings_of
from torchscale.crosschecks.universality import classified
from torchscale.errors import AnalysisError
from torchscale.fitting.estimates import Estimate
from torchscale.model.laws import LAWS
from torchscale.results.crossing_records import Crossings
from torchscale.results.notation import with_errors
from torchscale.results.records import Agreement, Measured
from torchscale.results.result import Result, view_system
from torchscale.warnings import MethodsDisagreeWarning, SetsDisagreeWarning, WrongLawWarning

_WITH_CROSSINGS = ("power", "log", "bkt")  # a user's law may have them too


def cross_check(result: Result) -> Result:
    """Add the crossings' verdict to a result, and the classes if ``dim`` was given."""
    several = len(result.data.systems) > 1
    result = _check_each_system(result) if several else _check_one_system(result)
    return result if result.options.dim is None else classified(result, result.options.dim)


def _check_one_system(result: Result) -> Result:
    law, dim = result.model.law, result.options.dim
    critical = "tc" in result.parameters and (law in _WITH_CROSSINGS or law not in LAWS)
    is_wrong = any(isinstance(w, WrongLawWarning | SetsDisagreeWarning) for w in result.warnings)
    if critical and not (result.growth or is_wrong):
        result = _with_crossings(result)
    if result.data.scans_h:  # the signs of a discontinuity are those of curves in one variable
        return result
    if critical and dim is not None and (warning := check_first_order(result, dim)):
        result = replace(result, warnings=(warning, *result.warnings))
    return result


def _check_each_system(result: Result) -> Result:
    """Keep every system's warnings, and the verdict of the one that agrees least."""
    warnings, verdicts = [], []
    for label in result.data.systems:
        checked = _check_one_system(view_system(result, label))
        warnings += [name_system(label, w) for w in checked.warnings if w not in result.warnings]
        if (own := checked.agreement) is not None and own.tension is not None:
            message = f"{own.message} That is system {label}, which agrees least."
            verdicts.append(replace(own, message=message))
    agreement = max(verdicts, key=lambda own: own.tension or 0.0, default=None)
    return replace(result, agreement=agreement, warnings=(*warnings, *result.warnings))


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
    agree = tension < policy.SIGNIFICANT
    agreement = Agreement(agree, tension, f"Crossings {'agree' if agree else 'disagree'}: {said}.")
    warning = MethodsDisagreeWarning(
        f"the crossings disagree with the collapse: {said}. Corrections to scaling may "
        "be stronger than either allows, or a fixed exponent may be wrong. Run torchscale "
        "crossings, and drop small sizes with --sizes"
    )
    warnings = result.warnings if agree else (warning, *result.warnings)
    return replace(result, crossings=found, agreement=agreement, warnings=warnings)


def _crossings(result: Result) -> Crossings:
    """Cross an observable whose c2 is fixed, if there is one, since that owes the fit nothing."""
    if result.model.law != "power" or not {"tc", "c1"} <= set(result.parameters):
        raise AnalysisError("they are extrapolated only for the power law")
    data, parameters = result.data, result.parameters
    if data.scans_h:
        raise AnalysisError("they need a table with one variable")
    c2 = {
        label: parameters[c2_name(data, label)]
        for index, label in enumerate(data.observables)
        if not _has_large_background(result, index)
    }
    if not c2:
        raise AnalysisError("a large background moves them")
    c2 = {label: e for label, e in c2.items() if e.fixed} or c2
    powers = {label: Measured(e.value, e.total or 0.0) for label, e in c2.items()}
    # A held omega is not passed on: slopes have analytic corrections that may be slower.
    return crossings_of(data, powers, None, result.options.seed)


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
