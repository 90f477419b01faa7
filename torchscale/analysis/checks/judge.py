"""This module runs every check on a finished collapse, and lists the reasons not to believe it.

A check is a function that takes a ``FinishedFit`` and yields warnings. The message of each warning
says what was seen, and ends with a remedy.
"""

from torchscale.analysis.checks.alternative_checks import (
    check_logarithms,
    check_other_maximum,
    check_stability,
)
from torchscale.analysis.checks.assumption_checks import check_assumptions, check_held_values
from torchscale.analysis.checks.convergence import check_convergence
from torchscale.analysis.checks.finished_fit import FinishedFit, name_system
from torchscale.analysis.checks.h_checks import check_scaling_of_h
from torchscale.analysis.checks.loss_checks import check_spread_of_runs
from torchscale.analysis.checks.parameter_checks import check_priors
from torchscale.analysis.checks.range_checks import check_hc_in_range, check_tc_in_range
from torchscale.analysis.checks.residual_checks import check_quoted_errors, check_residuals
from torchscale.analysis.checks.sharing_checks import check_sets, check_systems
from torchscale.analysis.checks.transition import check_transition
from torchscale.analysis.checks.wrong_law import check_law
from torchscale.warnings import (
    AssumptionRejectedWarning,
    HeldValueWarning,
    LogarithmicCorrectionsWarning,
    ScalingWarning,
    SystemsDisagreeWarning,
)

# The checks whose warnings are gravest come first.
_CHECKS = (
    check_sets,
    check_law,
    check_transition,
    check_scaling_of_h,
    check_hc_in_range,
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
# In a fit of several systems, these checks are run on each system in turn.
_CHECKS_OF_ONE_SYSTEM = (check_sets, check_law, check_transition, check_tc_in_range)


def judge(fit: FinishedFit) -> list[ScalingWarning]:
    """Run every check on a collapse, and list the warnings with the gravest first."""
    systems = {label: fit.narrow_to_system(label) for label in fit.estimated.alone}
    warnings: list[ScalingWarning] = []
    for check in _CHECKS:
        if systems and check in _CHECKS_OF_ONE_SYSTEM:
            for label, system in systems.items():
                warnings += [name_system(label, warning) for warning in check(system)]
        else:
            warnings += check(fit)
    return drop_symptoms(warnings)


def drop_symptoms(warnings: list[ScalingWarning]) -> list[ScalingWarning]:
    """Drop the warnings that only follow from another one in the list."""
    symptoms: tuple[type[ScalingWarning], ...] = ()
    # Slow corrections are how a fit makes up for a false assumption, so they are no further news.
    if any(isinstance(warning, AssumptionRejectedWarning) for warning in warnings):
        symptoms = (LogarithmicCorrectionsWarning,)
    # If the systems are of two classes, a freed exponent also takes up some of their difference.
    if any(isinstance(warning, SystemsDisagreeWarning) for warning in warnings):
        symptoms = (LogarithmicCorrectionsWarning, HeldValueWarning)
    return [warning for warning in warnings if not isinstance(warning, symptoms)]
