"""The reasons not to believe a fit, from what was computed. Each message ends with a remedy."""

from dataclasses import replace

from torchscale.analysis.checks.alternative_checks import (
    check_logarithms,
    check_other_maximum,
    check_stability,
)
from torchscale.analysis.checks.assumption_checks import (
    check_against_size,
    check_assumptions,
    check_held_values,
)
from torchscale.analysis.checks.convergence import check_convergence
from torchscale.analysis.checks.finished_fit import FinishedFit, name_system
from torchscale.analysis.checks.h_checks import check_second_variable
from torchscale.analysis.checks.loss_checks import check_spread_of_runs
from torchscale.analysis.checks.parameter_checks import check_priors, check_tc_in_range
from torchscale.analysis.checks.residual_checks import check_quoted_errors, check_residuals
from torchscale.analysis.checks.sharing_checks import check_sets, check_systems
from torchscale.analysis.checks.transition import check_transition
from torchscale.analysis.checks.wrong_law import check_law
from torchscale.crosschecks.against_size import SizeFit
from torchscale.results.result import Result
from torchscale.warnings import (
    AssumptionRejectedWarning,
    HeldValueWarning,
    LogarithmicCorrectionsWarning,
    PoorFitWarning,
    ScalingWarning,
    SystemsDisagreeWarning,
)

# The gravest come first.
_CHECKS = (
    check_sets,
    check_law,
    check_transition,
    check_second_variable,
    check_systems,
    check_convergence,
    check_tc_in_range,
    check_assumptions,
    check_other_maximum,
    check_residuals,
    check_quoted_errors,
    check_held_values,
    check_stability,
    check_logarithms,
    check_priors,
    check_spread_of_runs,
)
_OF_ONE_SYSTEM = (check_sets, check_law, check_transition, check_tc_in_range)


def judge(fit: FinishedFit) -> list[ScalingWarning]:
    """Run every check on a collapse, and list the warnings."""
    systems = {label: fit.narrow(label) for label in fit.estimated.alone}
    found: list[ScalingWarning] = []
    for check in _CHECKS:
        if systems and check in _OF_ONE_SYSTEM:
            found += [name_system(label, w) for label, own in systems.items() for w in check(own)]
        else:
            found += check(fit)
    # Slow corrections are how a fit makes up for a false assumption, so they are no further news.
    symptoms: tuple[type[ScalingWarning], ...] = ()
    if any(isinstance(warning, AssumptionRejectedWarning) for warning in found):
        symptoms = (LogarithmicCorrectionsWarning,)
    # A freed exponent would also take up some of the difference between two classes.
    if any(isinstance(warning, SystemsDisagreeWarning) for warning in found):
        symptoms = (LogarithmicCorrectionsWarning, HeldValueWarning)
    return [warning for warning in found if not isinstance(warning, symptoms)]


def judge_fit_against_size(fit: SizeFit) -> Result:
    """Warn of a false assumption, and of each observable whose errors had to be scaled up."""
    form = "a logarithm" if fit.result.model.law == "offset" else "a power"
    warnings: list[ScalingWarning] = [
        PoorFitWarning(
            f"{label or 'A'} misses {form} of L by about "
            f"{factor:.2g} times its errors, which were scaled up by that. Check that "
            "it was measured at the critical point, or drop small sizes with --sizes"
        )
        for label, factor in fit.error_factors.items()
        if factor > 1
    ]
    warnings = [*check_against_size(fit), *warnings]
    return replace(fit.result, warnings=(*warnings, *fit.result.warnings))
