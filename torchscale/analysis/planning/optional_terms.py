"""This module decides which optional terms the data call for, such as a background.

It also judges the quoted errors as far as the plan needs: whether they are far too large, and
whether the data are so exact that they need nominal ones.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any

from torchscale.analysis import policy
from torchscale.analysis.goodness import is_smooth, measure_goodness
from torchscale.analysis.planning.members import name_given
from torchscale.analysis.planning.search import refit_members
from torchscale.data.frequencies import is_normalised
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Reason
from torchscale.fitting.pool import Pool
from torchscale.model.definition.terms import CRITICAL_VALUE, FASTER_DRIFTS, H_WARPS
from torchscale.model.laws import DistributionLaw

_OF_THE_ERRORS = ("error_scale", "correlation")
# The drifts cover the term a, the warps are always on, and the rest come with an assumption.
_NEVER_TRIED = ("a", "warp", *H_WARPS, CRITICAL_VALUE, *FASTER_DRIFTS)


def choose_terms(best: Pool, given: Collection[str]) -> tuple[Pool, list[Reason]]:
    """Add to one model each optional term that it needs, and return it with the reason for each.

    Most terms must gain evidence. A background and a norm may be added without that test.
    """
    reasons = []
    if backgrounds := list(_name_backgrounds(best, given)):
        best = _refit_with_terms(best, given, *backgrounds)
        text = (
            "What grows with L has a constant background, which would otherwise pass for a fast "
            "correction and hide a slow one."
        )
        reasons.append(Reason("terms", text))
    if _needs_norm(best, given):
        best = _refit_with_terms(best, given, "norm")
        text = "Each size's distribution is normalised, by a factor that depends on its cut-off."
        reasons.append(Reason("terms", text))
    for term in _list_terms_to_try(best, given):
        with_term = _refit_with_terms(best, given, term)
        gain = with_term.log_evidences[0] - best.log_evidences[0]
        # Errors that look too large are reported, but never trusted to be smaller.
        if with_term.converged and gain > policy.TERM_MUST_GAIN and not _shrinks_errors(with_term):
            best = with_term
            reasons.append(Reason("terms", f"The term {term} gains {gain:.1f} in log evidence."))
    return best, reasons


def _shrinks_errors(model: Pool) -> bool:
    """Return whether a model has factors on the quoted errors, and all of them are below one."""
    factors = [value for name, value in model.values.items() if name.startswith("error_scale")]
    return bool(factors) and bool(max(factors) < 1)


def is_noise_free(best: Pool) -> bool:
    """Return whether the data are so exact that their learned noise sinks towards round-off.

    Quoted errors are respected by a stated model, and by the pool if it has a maximum with them. So
    are a covariance matrix and any setting of the noise.
    """
    posterior = best.posterior
    is_quoted = bool(posterior.data.dA.any())
    is_noise_given = any(name.startswith("noise") for name in name_given(posterior.specification))
    is_respected = is_quoted and (best.converged or not best.is_grid)
    if is_noise_given or is_respected or posterior.data.blocks is not None:
        return False
    levels = (
        math.hypot(best.values[part.names["noise"]][0], part.level.error if is_quoted else 0.0)
        for part in posterior.parts
    )
    return max(levels) < policy.NOMINAL_ERROR


def measure_excess_of_errors(best: Pool, given: Collection[str]) -> float | None:
    """Measure the factor by which the quoted errors are too large; ``None`` unless it is large.

    Correlated errors also leave small residuals, so the two explanations are compared.
    """
    posterior, specification = best.posterior, best.posterior.specification
    has_factor = any(name.startswith("error_scale") for name in (*specification.fix, *best.values))
    if has_factor or not _has_independent_errors(posterior.data):
        return None
    goodness = measure_goodness(best)
    if (goodness.scatter or 1.0) > policy.LEAST_SCATTER:
        return None
    priors = {**specification.priors, "error_scale": "lognormal(-2, 2)"}
    rescaled = _refit_with_terms(best, given, "error_scale", priors=priors)
    scatter = measure_goodness(rescaled).scatter or 1.0
    rival = best
    if is_smooth(goodness, posterior.points):
        rival = _refit_with_terms(best, given, "correlation")
    if scatter < policy.LEAST_SCATTER and rescaled.log_evidences[0] > rival.log_evidences[0]:
        return 1 / scatter
    return None


def _has_independent_errors(data: ScalingData) -> bool:
    """Return whether a table quotes errors, and no covariance between its rows."""
    return data.has_errors and data.blocks is None


def _refit_with_terms(best: Pool, given: Collection[str], *terms: str, **changes: Any) -> Pool:
    """Refit a model with some more terms freed, and with any other changes of its specification."""
    free = best.posterior.specification.free | set(terms)
    return refit_members(best, best.posterior.variant(free=free, **changes), given)


def _name_backgrounds(best: Pool, given: Collection[str]) -> Iterator[str]:
    """Name the background of each observable that grows with L, unless the user has set it."""
    if not best.posterior.specification.pooled or "background" in given:
        return
    for part, process in zip(best.posterior.parts, best.processes, strict=True):
        grows = float(process.p.get("c2", 0.0)) > 0
        if grows and "background" not in part.law.only_on_request:
            for name, parameter in part.declared.items():
                if parameter.name == "background" and name not in given:
                    yield name


def _needs_norm(best: Pool, given: Collection[str]) -> bool:
    """Return whether a distribution is normalised, and so gets ``norm`` whatever the evidence.

    The evidence for that term is often weak where leaving it out already biases tau.
    """
    posterior = best.posterior
    is_given = any(name.startswith("norm") for name in given)
    is_distribution = isinstance(posterior.parts[0].law, DistributionLaw)
    is_declared = any(parameter.name == "norm" for parameter in posterior.declared.values())
    return is_distribution and is_declared and not is_given and is_normalised(posterior.data)


def _list_terms_to_try(best: Pool, given: Collection[str]) -> list[str]:
    """List the optional terms that are worth trying, in the order in which to try them."""
    posterior, goodness = best.posterior, measure_goodness(best)
    declared = posterior.declared
    settled = {*name_given(posterior.specification), *_NEVER_TRIED}
    settled |= set(posterior.parts[0].law.only_on_request)
    # A term that is set for one observable, as in background_chi, is tried for no other.
    settled |= {declared[name].name for name in settled if name in declared}
    optional = [p.name for p in declared.values() if p.optional and p.name not in settled]
    may_be_correlated = (
        _has_independent_errors(posterior.data)
        and is_smooth(goodness, posterior.points)
        and not measure_excess_of_errors(best, given)
    )
    # These three are tried only if there is a sign of them, and any other term always.
    indicated = {
        "error_scale": posterior.data.has_errors and (goodness.scatter or 1.0) > policy.MISFIT,
        "correlation": may_be_correlated,
        "background": any(process.p.get("c2", 1.0) != 0 for process in best.processes),
    }
    # The errors come first: a misfit that they explain would pass for a term of the law.
    terms = sorted(dict.fromkeys(optional), key=lambda term: term not in _OF_THE_ERRORS)
    return [term for term in terms if indicated.get(term, True)]
