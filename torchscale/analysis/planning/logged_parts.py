"""This module decides whether a table with a second variable is fitted in A or in log A.

Along h an observable often runs through decades as a power. Its logarithm is then far smoother than
it is itself, and a Gaussian process describes that with fewer points.
"""

from collections.abc import Sequence
from dataclasses import replace

from torchscale.analysis import policy
from torchscale.analysis.planning import search
from torchscale.analysis.request import Request
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import Member, Reason
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.evaluation.starts import LOOSE_NOISE
from torchscale.model.frame import Frame
from torchscale.model.laws import LogLaw, PowerLaw, find_law
from torchscale.model.posterior import LogPosterior

_ONLY_IN_A = ("background", "log_term", CRITICAL_VALUE)  # A model of log A lacks these parameters.


def may_fit_logarithms(request: Request) -> bool:
    """Return whether h is scanned, and neither the law nor any setting needs A itself."""
    data, options, _ = request
    named = (*options.fix, *options.start, *options.free, *options.priors)
    needs_A = any(name.startswith(_ONLY_IN_A) for name in named)
    return data.scans_h and find_law(options.law) in (PowerLaw, LogLaw) and not needs_A


def propose_logarithms(data: ScalingData, frames: Sequence[Frame]) -> tuple[Frame, ...]:
    """Mark as logged the frame of each observable that scans h and is clearly positive."""
    is_clear = policy.CLEARLY_POSITIVE * data.dA < data.A
    return tuple(
        replace(frame, is_logged=frame.h is not None and bool(is_clear[data.part == index].all()))
        for index, frame in enumerate(frames)
    )


def prefers_logarithms(logged: LogPosterior, unlogged: LogPosterior, start: search.Values) -> bool:
    """Return whether a collapse without corrections has more evidence in log A than in A.

    ``start`` is its maximum in log A. In A it is also tried with a constant background, which log A
    cannot have.
    """
    in_A = search.make_plain(unlogged)
    with_background = in_A.variant(free=in_A.specification.free | {"background"})
    evidences = []
    for posterior in (search.make_plain(logged), in_A, with_background):
        loose = {part.names["noise"]: LOOSE_NOISE for part in posterior.parts}
        point = posterior.to_raw({**start, **loose})
        evidences += search.optimise_members(posterior, [Member()], point[None]).log_evidences
    return evidences[0] > max(evidences[1:])


def explain_logarithms(posterior: LogPosterior) -> list[Reason]:
    """Return a reason for each observable that is fitted in log A."""
    name = posterior.data.provenance.names[2]
    logged = [part.labels.label or name for part in posterior.parts if part.frame.is_logged]
    text = "The Gaussian process describes the logarithm of {}, which collapses better."
    return [Reason("terms", text.format(label)) for label in logged]
