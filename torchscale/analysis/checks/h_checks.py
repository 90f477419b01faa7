"""These checks warn if a second variable h does not scale, or if the data cannot show how."""

from torchscale import warnings as kinds
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.checks.parameter_checks import find_undetermined
from torchscale.analysis.checks.range_checks import lie_apart, list_ranges_by_size
from torchscale.model.evaluation.conditioned import Conditioned

_REMEDIES = (
    "It must be zero at the critical point: for an inverse temperature or a bond dimension give "
    "its inverse as h, and for another critical value add --free hc. If it does not scale, give it "
    "the role system. Otherwise measure over a wider range of it."
)


def check_scaling_of_h(fit: FinishedFit) -> Warnings:
    """Warn if ch is undetermined, or if it rests on sizes that share no range of h L^ch."""
    posterior = fit.pool.posterior
    data, name = posterior.data, posterior.data.provenance.h_name
    undetermined = find_undetermined(fit)
    is_undetermined = any(ch in undetermined for ch in posterior.names_of("ch"))
    scanned = [process for process in fit.pool.processes if process.frame.h is not None]
    if is_undetermined and not data.scans_h:
        yield kinds.PriorDominatedWarning(
            f"The data do not determine ch, since each size has only one {name}; do not quote it. "
            "The other estimates hold if h L^ch is the same for all sizes. Measure at several "
            "values for each size, or fix ch if it is known."
        )
    elif is_undetermined:
        yield kinds.PriorDominatedWarning(
            f"The data do not show that the effect of {name} grows with size, so ch is not "
            f"determined, and the other estimates are in doubt. {_REMEDIES}"
        )
    elif scanned and all(_has_no_overlap_in_h(process) for process in scanned):
        yield kinds.WrongLawWarning(
            f"No two sizes overlap in the scaled {name}, so nothing has collapsed. {_REMEDIES}"
        )


def _has_no_overlap_in_h(process: Conditioned) -> bool:
    """Return whether each size of one observable has a range of h L^ch to itself."""
    if process.scaled.xh is not None:
        scaled_h = process.scaled.xh
    elif process.frame.scans_only_h:  # With one T, the scaled h is the first scaling variable.
        scaled_h = process.scaled.x1
    else:  # A user's law has put h somewhere else.
        return False
    return lie_apart(sorted(list_ranges_by_size(process.points.L, scaled_h)))
