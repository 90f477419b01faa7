"""This module makes the predictions that a result lists.

Under the law of a loss, it forecasts the largest runs from the smaller ones, as a test of the fit.
Under the dynamic law, it finds the best T of each size, such as its best learning rate.
"""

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

_MOST_LISTED = 6  # The optimum is listed for at most this many of the largest fitted sizes.
_LARGER = 4.0  # It is also listed for this multiple of the largest size.


def forecast_largest_runs(pool: Pool, seed: int) -> tuple[Forecast, ...]:
    """Refit the pool without its largest size, and predict the runs of that size.

    The result is empty for a law that is not one of training runs, or if too few rows remain.
    """
    posterior = pool.posterior
    if not posterior.parts[0].law.describes_runs or not posterior.names:
        return ()
    fewest_sizes, fewest_points = policy.FEWEST_TO_COMPARE
    kept = posterior.rows.clone()
    for observable in posterior.observables:
        L = observable.points.L
        is_smaller = L.max() / policy.NEARLY_LARGEST >= L
        # A forecast needs one size more than a mere comparison does.
        if len(L[is_smaller].unique()) < fewest_sizes + 1 or is_smaller.sum() < fewest_points:
            return ()
        kept[observable.rows] = is_smaller
    smaller = posterior.variant(kept)
    refitted = Pool.optimise(
        smaller, pool.members, pool.modes.points, pool.modes.factors, tempering=pool.tempering
    )
    if not refitted.converged:
        return ()
    samples = summarise_maxima(refitted, seed).samples
    at_mode = {name: float(value) for name, value in refitted.best.get_values(0).items()}
    try:
        return tuple(_predict_rows(Curves(smaller, at_mode, samples), posterior))
    except AnalysisError:  # A test that cannot be made must not cost the fit.
        return ()


def _predict_rows(curves: Curves, whole: LogPosterior) -> Iterator[Forecast]:
    """Predict the rows of the whole fit that the curves have not seen."""
    data = whole.data
    for observable in whole.observables:
        is_seen = curves.posterior.rows[observable.rows]
        rows, labels = observable.rows[~is_seen], observable.part.labels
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
    optima: list[Optimum] = []
    for index, labels in enumerate(result.data.parts):
        sizes = result.data.L[result.used & (result.data.part == index)].unique().tolist()
        sizes = [*sizes[-_MOST_LISTED:], _LARGER * sizes[-1]]
        try:
            curves = result._curves.of_system(labels.system or None)
            optima += find_optima(curves, labels.observable or None, sizes)
        except AnalysisError:  # The exponents of a bad fit are still worth reporting.
            continue
    return tuple(optima)
