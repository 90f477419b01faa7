"""Warnings that come from the residuals: a misfit, or quoted errors that are wrong."""

import math

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.goodness import is_smooth, misses_smoothly


def check_residuals(fit: FinishedFit) -> Warnings:
    """Warn if the points lie off the fitted curves."""
    goodness, points = fit.goodness, fit.pool.posterior.points
    missed = [size for size, miss in goodness.sizes if miss > policy.SIGNIFICANT]
    if misses_smoothly(goodness, points):
        seen = "The points lie off the fitted curves in runs, by more than their errors"
    elif goodness.worst > math.sqrt(2 * math.log(points)) + policy.OUTLIER:
        seen = f"A point lies {goodness.worst:.1f} standard deviations from the others' prediction"
    elif missed:
        seen = f"The other sizes do not predict L = {missed[0]:g}"
    else:
        return
    orders = "" if fit.plan.family.pooled else "leave the orders to the default, "
    yield kinds.PoorFitWarning(
        f"{seen}. Look at the residuals for outliers; {orders}drop the smallest sizes, narrow "
        "the range of T, or try another law."
    )


def check_quoted_errors(fit: FinishedFit) -> Warnings:
    """Warn if the quoted errors are missing, too large, too small or correlated."""
    goodness, posterior = fit.goodness, fit.pool.posterior
    data, scatter = posterior.data, goodness.scatter or 1.0
    misfit, by_chance = (
        misses_smoothly(goodness, posterior.points),
        policy.BY_CHANCE / math.sqrt(2 * posterior.points),
    )
    learned = any("correlation" in part.names for part in posterior.parts)
    if not data.dA.any():
        yield kinds.NoErrorsWarning(
            "The data have no errors, so one noise level was learned for all points. Supply "
            "errors if the precision differs from point to point."
        )
    elif factor := fit.plan.too_large_errors:
        yield kinds.ErrorsOverestimatedWarning(
            f"The quoted errors are about {factor:.2g} times the scatter of the points, so the "
            "errors of the estimates are too large as well. If dA is the spread of the samples, "
            "and not the error of their mean, divide it by the root of their number."
        )
        return
    if not misfit and scatter > max(policy.MOST_SCATTER, 1 + by_chance):
        yield kinds.ErrorsUnderestimatedWarning(
            f"The points scatter {scatter:.2g} times as much as their errors allow. The fit has "
            "learned the excess, but check the errors for autocorrelation, by binning for example."
        )
    quoted = data.has_errors and data.blocks is None
    if quoted and (learned or (is_smooth(goodness, posterior.points) and not misfit)):
        effect = (
            "the fit has estimated their correlation" if learned else "sd is probably too small"
        )
        yield kinds.CorrelatedErrorsWarning(
            "The residuals are much smoother than independent errors would be, as after "
            f"reweighting, and {effect}. Pass the covariance matrix, or use independent runs."
        )
