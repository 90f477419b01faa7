"""This module holds ``fit``, which does the whole job: it plans, estimates, samples and judges."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NoReturn

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from torchscale.analysis import policy
from torchscale.analysis.checks.against_size_checks import judge_fit_against_size
from torchscale.analysis.checks.crosscheck import cross_check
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

# Such a function is told the present stage, and the finished share of it where that is known.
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

    Most fits need only the table, and ``fix={"c2": 0}`` if the observable is dimensionless, as a
    Binder ratio is. The fit averages over a pool of models of the corrections to scaling, so its
    errors include the uncertainty of the model. Print the result to see the estimates. Any reasons
    not to believe them are in ``result.warnings``, and are also issued as Python warnings.

    Examples:
        >>> import torchscale as ts
        >>> result = ts.fit(ts.artificial_data(1, points=9), fix={"c2": 0}, draws=0)
        >>> round(result.parameters["c1"].value, 1)
        1.5

    Args:
        data: The table, from ``read`` or ``ScalingData``. It may also be a ``ScalingGP``, which
            brings its own table, law, orders and priors, and is left unchanged.
        sizes: The range of L to fit, as ``(low, high)`` with ``None`` for an open end, or as
            ``"LO:HI"``. Both ends are included. Raise the lower end if the smallest sizes fit
            badly.
        t_range: The range of T to fit, in the same form. Narrow it if the table has two
            transitions.
        a_range: The range of A to fit, in the same form.
        plan: The ``plan`` of an earlier result, to repeat its choices on a table with the same L, T
            and h, such as a bootstrap resample. It settles the model, so leave those options out.
        kernel: A GPyTorch kernel that replaces the composite kernel in every model of the pool. Its
            inputs are (X1, X2), or (X1, Xh, X2) with a second variable. It makes the fit slower.
        mean: A GPyTorch mean on the same inputs, in place of zero.
        progress: A function that is called with the name of the present stage and the share of it
            that is done, or ``None`` where that is unknown.
        order: The number of terms of corrections to scaling, from 0 to 8. The default, ``"auto"``,
            leaves the corrections to the pool. Give a number to reproduce another analysis.
        field_order: The number of nonlinear terms in the scaling field T - tc, from 0 to 8, or
            ``"auto"``. If both orders are numbers, that one model is fitted to all the rows.
        law: The scaling form. ``"power"``, the default, is an ordinary continuous transition. The
            others are ``"log"`` (with logarithms), ``"bkt"``, ``"stiffness"`` (the BKT jump),
            ``"dynamic"`` (against a time or a learning rate), ``"distribution"``, ``"offset"`` (as
            of entanglement), ``"loss"`` (of training runs), and any subclass of ``ScalingLaw``.
        fix: Parameters to hold, by name, with their values in the table's units. Hold whatever is
            known exactly. Besides the result's names, ``nu``, ``omega``, ``eta``, ``z`` and
            ``critical_value`` work, here and in the next three options.
        start: Values to try as a start, by name, beside those that the fit finds itself. They are
            needed only if the fit ends at the wrong transition.
        free: The names of parameters to learn although they are held by default, such as
            ``background`` or ``hc``.
        priors: Priors that replace the weak defaults, by name. Each is a scalar torch distribution,
            or a text: ``"normal(MEAN, SD)"``, ``"lognormal(MEAN_OF_LOG, SD)"`` or
            ``"uniform(LOW, HIGH)"``. Use one for a published exponent that has an error.
        paper: Whether to follow Harada's paper exactly: one model, flat priors and no checks. It is
            for comparisons, since its errors are usually far too small.
        plain: Whether to fit a plain collapse, with no corrections to scaling and no checks. It is
            short for ``order=0, field_order=0, scan=False``.
        scan: Whether to check the fit by repeating it on fewer sizes and in narrower windows. With
            a given order, the scan also finds the systematic error. Turn it off to save time.
        draws: The number of posterior draws to keep, over all chains; by default 1000. With 0, the
            errors come from Laplace's approximation, which is two or three times quicker.
        chains: The least number of Markov chains; by default 2. Each model of the pool has its own,
            so there are usually many more.
        warmup: The steps with which each chain tunes itself before any draw is kept; by default 30.
            Raise it, with ``draws``, if the fit warns ``not-converged``.
        sampler: ``"batched"``, the default, moves all chains at once under Pyro's ``MCMC``.
            ``"nuts"`` and ``"hmc"`` are Pyro's own kernels, which are several times slower.
        seed: The seed of all random numbers; by default 0. The global generators are left alone.
        device: The torch device to compute on, which needs float64; by default that of the data.
            The result is always on the CPU.
        workers: The most processes that ``"nuts"`` and ``"hmc"`` may use; by default one a core.
        optimizer: A class of ``torch.optim``, or a function from parameters to an optimizer, that
            takes the models to their maxima. The default is ``BatchedBFGS``.
        peaks: Whether to fit only the position and the height of each size's maximum, as for a
            susceptibility or a specific heat, in place of the whole curves.
        dim: The dimension of the system. With it the result also has eta, beta and gamma, lists
            the nearest universality classes, and is checked for a first-order transition.
        universality: A universality class whose exponents to hold, such as ``"ising-3d"``.
        control: Whether T is a ``"temperature"`` or a ``"coupling"``. Only the law ``"stiffness"``
            needs that, and by default it guesses.
        given_as: Whether A holds ``"counts"`` or a ``"density"``, under the law ``"distribution"``.
            By default that is guessed, and a note says which it was taken for.
        corrections: What you know of the corrections to scaling. ``"any"``, the default, assumes
            next to nothing. ``"fast"`` assumes that omega is at least 1/nu, and ``"none"`` that the
            sizes are too large for corrections. Both narrow the errors, so they need a reason.
        separate: The names of exponents that several systems are not to share. With ``["c1"]``, the
            systems A and B get ``c1_A`` and ``c1_B``.
        **misspelt: Any other keyword is refused, with the nearest name that exists.

    Returns:
        The ``Result``, with the estimates in ``parameters`` and ``derived``.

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
    # The user has seen the notes and the warnings that the table came with, but not the new ones.
    table = data if isinstance(data, ScalingData) else data.data
    new_notes = result.data.provenance.notes[len(table.provenance.notes) :]
    result = replace(result, notes=(*new_notes, *result.notes))
    for warning in result.warnings:
        if warning not in table.provenance.warnings:
            warnings.warn(warning, stacklevel=2)
    return result


def _analyse(request: Request, plan: FitPlan | None, progress: Progress) -> Result:
    """Fit a collapse by the given plan or by a new one, or else fit against L alone."""
    data, options, _ = request
    if is_against_size(data, options):
        return judge_fit_against_size(fit_against_size(data, options))
    progress("Planning", None)
    if plan is None:
        plan = make_plan(request)
    request = request._replace(data=plan.fill_errors(data))
    progress("Finding the maxima", None)
    estimated = estimate(request.data, plan, options.optimizer)
    sampled = _sample_pool(estimated.pool, options, progress)
    progress("Checking the fit", None)
    return record_result(request, plan, estimated, sampled)


def _sample_pool(pool: Pool, options: Options, progress: Progress) -> Sampled | None:
    """Sample each member on its own, and mix the draws in proportion to the members' weights.

    The result is ``None`` if no draws were asked for, or if every parameter is held.
    """
    names = pool.posterior.names
    if options.draws == 0 or not names:
        return None
    draws_per_chain = math.ceil(options.draws / options.chains)
    quotas = share_out_draws(pool.weights, options.chains * draws_per_chain)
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
