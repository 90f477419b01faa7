"""These checks judge a fit against L alone: that of a table with one T, or that of the peaks."""

from dataclasses import replace

from torchscale.analysis import policy
from torchscale.analysis.assumptions import measure_shifts
from torchscale.analysis.checks.finished_fit import Warnings
from torchscale.crosschecks.against_size import SizeFit, fit_against_size
from torchscale.results.assumption_records import ASSUMED
from torchscale.results.result import Result
from torchscale.warnings import AssumptionRejectedWarning, PoorFitWarning, ScalingWarning


def judge_fit_against_size(fit: SizeFit) -> Result:
    """Return the result of a fit against L, with its warnings added.

    If the user has assumed something of the corrections, the fit is repeated without that.
    """
    result, options = fit.result, fit.result.options
    warnings: list[ScalingWarning] = []
    if options.corrections != "any" or "c3" in options.fix:
        fix = {name: value for name, value in options.fix.items() if name != "c3"}
        unassumed = fit_against_size(result.data, replace(options, fix=fix, corrections="any"))
        warnings += check_assumed_corrections(fit, unassumed)
    warnings += check_error_factors(fit)
    return replace(result, warnings=(*warnings, *result.warnings))


def check_assumed_corrections(fit: SizeFit, unassumed: SizeFit) -> Warnings:
    """Warn if an assumption moves the estimates far, or if only with it the errors must grow."""
    parameters = fit.result.parameters
    compared = {name: parameters[name] for name in parameters if not name.startswith("c3")}
    shift = max(measure_shifts(compared, unassumed.result.parameters).values(), default=0.0)
    is_cause_of_misfit = _has_scaled_errors(fit) and not _has_scaled_errors(unassumed)
    if shift > policy.SIGNIFICANT or is_cause_of_misfit:
        held = fit.result.options.fix.get("c3")
        statement = ASSUMED["none"] if held is None else f"c3 = {held:g}"
        yield AssumptionRejectedWarning(
            f"The data contradict the assumption that {statement}. Leave it out, or drop the "
            "smallest sizes."
        )


def check_error_factors(fit: SizeFit) -> Warnings:
    """Warn of each observable that fits only with its quoted errors scaled up."""
    form = "a logarithm" if fit.result.model.law == "offset" else "a power"
    for label, factor in fit.error_factors.items():
        if factor > 1:
            yield PoorFitWarning(
                f"{label or 'A'} misses {form} of L by about "
                f"{factor:.2g} times its errors, which were scaled up by that. Check that "
                "it was measured at the critical point, or drop small sizes with --sizes."
            )


def _has_scaled_errors(fit: SizeFit) -> bool:
    return any(factor > 1 for factor in fit.error_factors.values())
