"""Which optional terms the data call for."""

from collections.abc import Collection, Iterator
from typing import Any

from torchscale.analysis import policy
from torchscale.analysis.goodness import goodness_of, is_smooth
from torchscale.analysis.planning.members import given_names
from torchscale.analysis.planning.search import moved
from torchscale.fitting.plan import Reason
from torchscale.fitting.pool import Pool

_OF_THE_ERRORS = ("error_scale", "correlation")
_NEVER_TRIED = ("a", "warp")  # the drifts include the first, and the second is always on


def with_terms(lead: Pool, given: Collection[str]) -> tuple[Pool, list[Reason]]:
    """One model with each optional term that gains enough evidence, and the reasons."""
    reasons = []
    if growing := list(_growing(lead, given)):
        lead = _with_term(lead, given, *growing)
        text = (
            "What grows with L has a constant background, which would otherwise pass for a fast "
            "correction and hide a slow one."
        )
        reasons.append(Reason("terms", text))
    for term in _indicated(lead, given):
        other = _with_term(lead, given, term)
        scales = [value for name, value in other.values.items() if name.startswith("error_scale")]
        gain = other.scores[0] - lead.scores[0]
        # Errors that look too large are reported, but never trusted to be smaller.
        if other.converged and gain > policy.TERM_MUST_GAIN and not (scales and max(scales) < 1):
            lead = other
            reasons.append(Reason("terms", f"The term {term} gains {gain:.1f} in log evidence."))
    return lead, reasons


def too_large_errors(lead: Pool, given: Collection[str]) -> float | None:
    """The factor by which the quoted errors are too large, if they are by far.

    Correlated errors also leave small residuals, so the two explanations are compared.
    """
    posterior, specification = lead.posterior, lead.posterior.specification
    quoted = posterior.data.has_errors and posterior.data.blocks is None
    known = any(name.startswith("error_scale") for name in (*specification.fix, *lead.values))
    goodness = goodness_of(lead)
    if not quoted or known or (goodness.scatter or 1.0) > policy.LEAST_SCATTER:
        return None
    priors = {**specification.priors, "error_scale": "lognormal(-2, 2)"}
    rescaled = _with_term(lead, given, "error_scale", priors=priors)
    scatter = goodness_of(rescaled).scatter or 1.0
    smooth = is_smooth(goodness, posterior.points)
    rival = _with_term(lead, given, "correlation") if smooth else lead
    better = scatter < policy.LEAST_SCATTER and rescaled.scores[0] > rival.scores[0]
    return 1 / scatter if better else None


def _with_term(lead: Pool, given: Collection[str], *terms: str, **changes: Any) -> Pool:
    free = lead.posterior.specification.free | set(terms)
    return moved(lead, lead.posterior.variant(free=free, **changes), given)


def _growing(lead: Pool, given: Collection[str]) -> Iterator[str]:
    for part, process in zip(lead.posterior.parts, lead.processes, strict=True):
        if lead.posterior.specification.pooled and float(process.p.get("c2", 0.0)) > 0:
            for name, parameter in part.declared.items():
                if parameter.name == "background" and not {name, "background"} & set(given):
                    yield name


def _indicated(lead: Pool, given: Collection[str]) -> list[str]:
    """The terms worth trying."""
    posterior, goodness = lead.posterior, goodness_of(lead)
    said = {*given_names(posterior.specification), *_NEVER_TRIED}
    said |= {posterior.declared[name].name for name in said if name in posterior.declared}
    optional = [p.name for p in posterior.declared.values() if p.optional and p.name not in said]
    quoted = posterior.data.has_errors and posterior.data.blocks is None
    indicated = {
        "error_scale": posterior.data.has_errors and (goodness.scatter or 1.0) > policy.MISFIT,
        "correlation": quoted
        and is_smooth(goodness, posterior.points)
        and not too_large_errors(lead, given),
        "background": any(process.p.get("c2", 1.0) != 0 for process in lead.processes),
    }
    # The errors come first: a misfit that they explain would pass for a term of the law.
    terms = sorted(dict.fromkeys(optional), key=lambda term: term not in _OF_THE_ERRORS)
    return [term for term in terms if indicated.get(term, True)]
