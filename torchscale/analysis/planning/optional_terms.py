"""Which optional terms the data call for."""

import math
from collections.abc import Collection, Iterator
from typing import Any

from torchscale.analysis import policy
from torchscale.analysis.goodness import is_smooth, measure_goodness
from torchscale.analysis.planning.members import given_names
from torchscale.analysis.planning.search import refit_members
from torchscale.data.frequencies import is_normalised
from torchscale.fitting.plan import Reason
from torchscale.fitting.pool import Pool
from torchscale.model.definition.terms import CRITICAL_VALUE, FASTER_DRIFTS, H_WARPS
from torchscale.model.laws import DistributionLaw

_OF_THE_ERRORS = ("error_scale", "correlation")
# The drifts include a, the warp is always on, and the others come with the user's assumptions.
_NEVER_TRIED = ("a", "warp", *H_WARPS, CRITICAL_VALUE, *FASTER_DRIFTS)


def choose_terms(best: Pool, given: Collection[str]) -> tuple[Pool, list[Reason]]:
    """Add to one model each optional term that gains enough evidence, and give the reasons."""
    reasons = []
    if growing := list(_growing(best, given)):
        best = _refit_with_terms(best, given, *growing)
        text = (
            "What grows with L has a constant background, which would otherwise pass for a fast "
            "correction and hide a slow one."
        )
        reasons.append(Reason("terms", text))
    if _needs_norm(best, given):
        best = _refit_with_terms(best, given, "norm")
        text = "Each size's distribution is normalised, by a factor that depends on its cut-off."
        reasons.append(Reason("terms", text))
    for term in _indicated(best, given):
        other = _refit_with_terms(best, given, term)
        scales = [value for name, value in other.values.items() if name.startswith("error_scale")]
        gain = other.log_evidences[0] - best.log_evidences[0]
        # Errors that look too large are reported, but never trusted to be smaller.
        if other.converged and gain > policy.TERM_MUST_GAIN and not (scales and max(scales) < 1):
            best = other
            reasons.append(Reason("terms", f"The term {term} gains {gain:.1f} in log evidence."))
    return best, reasons


def is_noise_free(best: Pool) -> bool:
    """Say whether the data are so exact that their learned noise sinks towards round-off.

    Quoted errors are respected by a stated model, and by the pool if it has a maximum with them.
    """
    posterior = best.posterior
    is_quoted = bool(posterior.data.dA.any())
    is_said = any(name.startswith("noise") for name in given_names(posterior.specification))
    is_respected = is_quoted and (best.converged or not best.is_grid)
    if is_said or is_respected or posterior.data.blocks is not None:
        return False
    levels = (
        math.hypot(best.values[part.names["noise"]][0], part.level.error if is_quoted else 0.0)
        for part in posterior.parts
    )
    return max(levels) < policy.NOMINAL_ERROR


def measure_excess_of_errors(best: Pool, given: Collection[str]) -> float | None:
    """Measure the factor by which the quoted errors are too large, if they are by far.

    Correlated errors also leave small residuals, so the two explanations are compared.
    """
    posterior, specification = best.posterior, best.posterior.specification
    quoted = posterior.data.has_errors and posterior.data.blocks is None
    known = any(name.startswith("error_scale") for name in (*specification.fix, *best.values))
    goodness = measure_goodness(best)
    if not quoted or known or (goodness.scatter or 1.0) > policy.LEAST_SCATTER:
        return None
    priors = {**specification.priors, "error_scale": "lognormal(-2, 2)"}
    rescaled = _refit_with_terms(best, given, "error_scale", priors=priors)
    scatter = measure_goodness(rescaled).scatter or 1.0
    smooth = is_smooth(goodness, posterior.points)
    rival = _refit_with_terms(best, given, "correlation") if smooth else best
    better = scatter < policy.LEAST_SCATTER and rescaled.log_evidences[0] > rival.log_evidences[0]
    return 1 / scatter if better else None


def _refit_with_terms(best: Pool, given: Collection[str], *terms: str, **changes: Any) -> Pool:
    free = best.posterior.specification.free | set(terms)
    return refit_members(best, best.posterior.variant(free=free, **changes), given)


def _growing(best: Pool, given: Collection[str]) -> Iterator[str]:
    for part, process in zip(best.posterior.parts, best.processes, strict=True):
        if "background" in part.law.only_on_request:
            continue
        if best.posterior.specification.pooled and float(process.p.get("c2", 0.0)) > 0:
            for name, parameter in part.declared.items():
                if parameter.name == "background" and not {name, "background"} & set(given):
                    yield name


def _needs_norm(best: Pool, given: Collection[str]) -> bool:
    """Say whether a distribution is normalised, and so gets ``norm`` whatever the evidence.

    The evidence for that term is often weak where leaving it out already biases tau.
    """
    posterior = best.posterior
    is_given = any(name.startswith("norm") for name in given)
    is_distribution = isinstance(posterior.parts[0].law, DistributionLaw)
    is_declared = any(parameter.name == "norm" for parameter in posterior.declared.values())
    return is_distribution and is_declared and not is_given and is_normalised(posterior.data)


def _indicated(best: Pool, given: Collection[str]) -> list[str]:
    """List the terms that are worth trying."""
    posterior, goodness = best.posterior, measure_goodness(best)
    said = {*given_names(posterior.specification), *_NEVER_TRIED}
    said |= set(posterior.parts[0].law.only_on_request)
    said |= {posterior.declared[name].name for name in said if name in posterior.declared}
    optional = [p.name for p in posterior.declared.values() if p.optional and p.name not in said]
    quoted = posterior.data.has_errors and posterior.data.blocks is None
    indicated = {
        "error_scale": posterior.data.has_errors and (goodness.scatter or 1.0) > policy.MISFIT,
        "correlation": quoted
        and is_smooth(goodness, posterior.points)
        and not measure_excess_of_errors(best, given),
        "background": any(process.p.get("c2", 1.0) != 0 for process in best.processes),
    }
    # The errors come first: a misfit that they explain would pass for a term of the law.
    terms = sorted(dict.fromkeys(optional), key=lambda term: term not in _OF_THE_ERRORS)
    return [term for term in terms if indicated.get(term, True)]
