"""What a fit predicts as a test or as an answer: its largest runs, and the best T of each size."""

from collections.abc import Iterator

import torch

from torchscale.analysis import policy
from torchscale.errors import AnalysisError
from torchscale.fitting.pool import Pool
from torchscale.fitting.pool_summary import summarise_maxima
from torchscale.model.laws import DynamicLaw
from torchscale.model.posterior import LogPosterior
from torchscale.results.optima import find_optima
from torchscale.results.predictions import Curves
from torchscale.results.records import Forecast, Optimum
from torchscale.results.result import Result

_MOST_LISTED = 6  # fitted sizes whose optimum is listed
_LARGER = 4.0  # the size that is listed after them, over the largest


def forecast_largest_runs(pool: Pool, seed: int) -> tuple[Forecast, ...]:
    """Refit the pool without its largest size, and predict the runs of that size.

    The result is empty for a law that is not one of training runs, or if too few rows remain.
    """
    posterior = pool.posterior
    if not posterior.parts[0].law.describes_runs or not posterior.names:
        return ()
    kept, (sizes, points) = posterior.rows.clone(), policy.FEWEST_TO_COMPARE
    for own in posterior.observables:
        is_smaller = own.points.L.max() / policy.NEARLY_LARGEST >= own.points.L
        if len(own.points.L[is_smaller].unique()) <= sizes or is_smaller.sum() < points:
            return ()
        kept[own.rows] = is_smaller
    smaller = posterior.variant(kept)
    refitted = Pool.optimise(
        smaller, pool.members, pool.modes.points, pool.modes.factors, tempering=pool.tempering
    )
    if not refitted.converged:
        return ()
    samples = summarise_maxima(refitted, seed).samples
    at_mode = {name: float(value) for name, value in refitted.best.values_of(0).items()}
    try:
        return tuple(_predict_rows(Curves(smaller, at_mode, samples), posterior))
    except AnalysisError:  # a test that cannot be made must not cost the fit
        return ()


def _predict_rows(curves: Curves, whole: LogPosterior) -> Iterator[Forecast]:
    """Predict the rows of the whole fit that the curves have not seen."""
    data = whole.data
    for own in whole.observables:
        rows, labels = own.rows[~curves.posterior.rows[own.rows]], own.part.labels
        L, T, A = (column[rows] for column in (data.L, data.T, data.A))
        predicted = curves.of_system(labels.system or None).predict_runs(
            L, T, labels.observable or None
        )
        columns = torch.stack([L, T, A, predicted.mean, predicted.sd], -1)
        for size, length, loss, forecast, sd in columns.tolist():
            yield Forecast(size, length, loss, forecast, sd, labels.label)


def list_optima(result: Result) -> tuple[Optimum, ...]:
    """Find the optimum of the fitted sizes and of a larger one, if a dynamic law has one."""
    if result.plan is None or result.law is not DynamicLaw:
        return ()
    found: list[Optimum] = []
    for index, labels in enumerate(result.data.parts):
        sizes = result.data.L[result.used & (result.data.part == index)].unique().tolist()
        sizes = [*sizes[-_MOST_LISTED:], _LARGER * sizes[-1]]
        try:
            curves = result._curves.of_system(labels.system or None)
            found += find_optima(curves, labels.observable or None, sizes)
        except AnalysisError:  # the exponents of a bad fit are still worth reporting
            continue
    return tuple(found)
