"""Warnings that a second variable h does not scale, or that the data cannot show how it does."""

from itertools import pairwise

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.checks.parameter_checks import find_undetermined
from torchscale.model.evaluation.conditioned import Conditioned

_REMEDIES = (
    "It must be zero at the critical point: for an inverse temperature or a bond dimension give "
    "its inverse as h, and for another critical value add --free hc. If it does not scale, give it "
    "the role system. Otherwise measure over a wider range of it."
)


def check_second_variable(fit: FinishedFit) -> Warnings:
    """Warn if ch is left open, or rests on sizes that share no range of h L^ch."""
    posterior = fit.pool.posterior
    data, name = posterior.data, posterior.data.provenance.h_name
    is_open = bool(set(posterior.names_of("ch")) & set(find_undetermined(fit)))
    scanned = [process for process in fit.pool.processes if process.frame.h is not None]
    if is_open and not data.scans_h:
        yield kinds.PriorDominatedWarning(
            f"The data do not determine ch, since each size has only one {name}; do not quote it. "
            "The other estimates hold if h L^ch is the same for all sizes. Measure at several "
            "values for each size, or fix ch if it is known."
        )
    elif is_open:
        yield kinds.PriorDominatedWarning(
            f"The data do not show that the effect of {name} grows with size, so ch is not "
            f"determined, and the other estimates are in doubt. {_REMEDIES}"
        )
    elif scanned and all(map(_lie_apart, scanned)):
        yield kinds.WrongLawWarning(
            f"No two sizes overlap in the scaled {name}, so nothing has collapsed. {_REMEDIES}"
        )
    yield from _check_hc_in_range(fit, scanned)


def _lie_apart(process: Conditioned) -> bool:
    L, scaled = process.points.L, process.scaled
    if scaled.xh is None and not process.frame.scans_only_h:  # a user's law has put h elsewhere
        return False
    x = scaled.x1 if scaled.xh is None else scaled.xh
    ranges = sorted((float(x[size == L].min()), float(x[size == L].max())) for size in L.unique())
    return all(high < low for (_, high), (low, _) in pairwise(ranges))


def _check_hc_in_range(fit: FinishedFit, scanned: list[Conditioned]) -> Warnings:
    for process in scanned:
        name, h = process.part.names.get("hc", ""), process.frame.h
        if h is None or name not in fit.pool.posterior.names:
            continue
        hc = fit.estimates[name]
        beyond = max(h.low - hc.value, hc.value - h.high)
        if beyond > max(policy.SIGNIFICANT * (hc.total or 0.0), policy.REACH * (h.high - h.low)):
            yield kinds.TcOutsideRangeWarning(
                f"{name} = {hc.value:.6g} lies outside the data, which run from {h.low:.6g} to "
                f"{h.high:.6g}, so it is an extrapolation. Measure on both sides of it."
            )
            return
