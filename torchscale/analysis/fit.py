"""The whole job: plan, estimate, sample and judge."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NoReturn

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from torchscale.analysis import policy
from torchscale.analysis.checks.crosscheck import cross_check
from torchscale.analysis.checks.judge import judge_fit_against_size
from torchscale.analysis.planning.class_exponents import hold_class_exponents
from torchscale.analysis.planning.planner import make_plan
from torchscale.analysis.record import Sampled, record_result
from torchscale.analysis.request import Request, check_request
from torchscale.crosschecks.against_size import fit_against_size, is_against_size
from torchscale.data.scaling_data import Range, ScalingData
from torchscale.fitting.maxima import estimate
from torchscale.fitting.options import Options, Order
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.pool import Pool
from torchscale.inference.mixing import mix_chains
from torchscale.inference.modes import MakeOptimizer
from torchscale.inference.sampling import sample, share_out_draws
from torchscale.inference.threads import one_thread
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import ScalingLaw
from torchscale.results.result import Result

# Called with what is being done, and the finished share of it where that is known.
Progress = Callable[[str, float | None], None]


def fit(
    data: ScalingData | ScalingGP,
    *,
    sizes: Range | str | None = None,
    t_range: Range | str | None = None,
    a_range: Range | str | None = None,
    plan: FitPlan | None = None,
    kernel: Kernel | None = None,
    mean: Mean | None = None,
    progress: Progress | None = None,
    order: Order = Options.order,
    field_order: Order = Options.field_order,
    law: str | type[ScalingLaw] = Options.law,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    free: Collection[str] = Options.free,
    priors: Mapping[str, torch.distributions.Distribution | str] | None = None,
    paper: bool = Options.paper,
    plain: bool = Options.plain,
    scan: bool = Options.scan,
    draws: int = Options.draws,
    chains: int = Options.chains,
    warmup: int = Options.warmup,
    sampler: str = Options.sampler,
    seed: int = Options.seed,
    device: torch.device | str | None = None,
    workers: int | None = None,
    optimizer: MakeOptimizer | None = None,
    peaks: bool = Options.peaks,
    dim: int | None = None,
    universality: str | None = None,
    control: str | None = None,
    given_as: str | None = None,
    corrections: str = Options.corrections,
    separate: Collection[str] = Options.separate,
    **misspelt: NoReturn,
) -> Result:
    """Fit a scaling law to a table, with no starting guess.

    The keywords from ``order`` on are the fields of ``Options``. The result's warnings are also
    issued through Python's ``warnings``.

    Examples:
        >>> import torchscale as ts
        >>> result = ts.fit(ts.artificial_data(1, points=9), fix={"c2": 0}, draws=0)
        >>> round(result.parameters["c1"].value, 1)
        1.5

    Args:
        data: The table, from ``ScalingData`` or ``read``. Or a ``ScalingGP``, which brings its
            table and the options of the model with it, and is left as it is.
        sizes: The (low, high) range of L to use; ``None`` leaves an end open. Or ``"LO:HI"``.
        t_range: The same for T.
        a_range: The same for A.
        plan: That of an earlier result, on a table with the same L, T and h. It brings the
            options of the model with it, and nothing is decided anew.
        kernel: A GPyTorch kernel on (X1, X2) for every member of the pool; on (X1, Xh, X2) if the
            table has a second variable.
        mean: A GPyTorch mean on the same inputs.
        progress: Called with a description of the work and its finished share, or ``None``.

    Raises:
        InputError: The data or the options cannot be used.
        AnalysisError: No result could be computed.
    """
    arguments = dict(locals())
    report = progress or (lambda stage, share: None)
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        request = check_request(arguments)
        if plan is None:
            request = request._replace(options=hold_class_exponents(request))
        result = cross_check(_analyse(request, plan, report))
    # What the reader had to say has been said; what the fit did to the table is news.
    known = (data if isinstance(data, ScalingData) else data.data).provenance
    result = replace(
        result, notes=(*result.data.provenance.notes[len(known.notes) :], *result.notes)
    )
    for warning in result.warnings:
        if warning not in known.warnings:
            warnings.warn(warning, stacklevel=2)
    return result


def _analyse(request: Request, plan: FitPlan | None, progress: Progress) -> Result:
    data, options, _ = request
    if is_against_size(data, options):
        return judge_fit_against_size(fit_against_size(data, options))
    progress("Planning", None)
    plan = plan or make_plan(request)
    request = request._replace(data=plan.fill_errors(data))
    progress("Finding the maxima", None)
    estimated = estimate(request.data, plan, options.optimizer)
    sampled = _sample(estimated.pool, options, progress)
    progress("Checking the fit", None)
    return record_result(request, plan, estimated, sampled)


def _sample(pool: Pool, options: Options, progress: Progress) -> Sampled | None:
    """Sample each member on its own, and mix the draws in proportion to the members' weights."""
    names = pool.posterior.names
    if options.draws == 0 or not names:
        return None
    quotas = share_out_draws(
        pool.weights, options.chains * math.ceil(options.draws / options.chains)
    )
    is_cautious = pool.posterior.points <= policy.MOST_CHEAP_POINTS or len(pool.posterior.parts) > 1
    chains = sample(
        pool.whitened,
        quotas,
        pool.variance_shares,
        chains=options.chains,
        warmup=options.warmup,
        sampler=options.sampler,
        caution=policy.CAUTION if is_cautious else 1.0,
        seed=options.seed,
        workers=options.workers,
        progress=lambda share: progress("Sampling", share),
    )
    watched = [names.index(name) for name in pool.posterior.key_names or names]
    return Sampled(chains, mix_chains(chains, quotas, options.chains, watched, options.seed))
