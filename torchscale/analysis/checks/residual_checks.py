"""Warnings that come from the residuals: a misfit, or quoted errors that are wrong."""

import math

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.goodness import is_smooth, leave_one_out, misses_smoothly
from torchscale.results.run_summary import measure_forecast_pull

_MOST_NAMED = 3  # rows


def check_residuals(fit: FinishedFit) -> Warnings:
    """Warn if the points lie off the fitted curves."""
    goodness, points = fit.goodness, fit.pool.posterior.points
    missed = [size for size, miss in goodness.sizes if miss > policy.SIGNIFICANT]
    if misses_smoothly(goodness, points):
        seen = "The points lie off the fitted curves in runs, by more than their errors"
    elif _has_outlier(fit):
        seen = "A point lies far from the others' prediction, which may have widened the errors"
    elif missed:
        seen = f"The other sizes do not predict L = {missed[0]:g}"
    elif fit.forecasts and (pull := measure_forecast_pull(fit.forecasts)) > policy.SIGNIFICANT:
        seen = f"A fit without the largest size misses it by {pull:.1f} of its errors"
    else:
        return
    if not _has_outlier(fit):
        slip = "Look"
    elif fit.plan.family.law in ("dynamic", "loss"):
        slip = "Check that row for a slip, and leave out runs that diverged with --a-range. Or look"
    else:
        slip = "Check that row for a slip. Otherwise look"
    orders = "" if fit.plan.family.pooled else "leave the orders to the default, "
    yield kinds.PoorFitWarning(
        f"{seen}. {_name_worst_rows(fit)}. {slip} at the residuals; {orders}drop the smallest "
        "sizes, narrow the range of T, or try another law."
    )


def _has_outlier(fit: FinishedFit) -> bool:
    by_chance = math.sqrt(2 * math.log(fit.pool.posterior.points))
    return fit.goodness.worst > by_chance + policy.OUTLIER


def _name_worst_rows(fit: FinishedFit) -> str:
    """Name the row that the others predict worst, and any next ones that are far off too."""
    data, misses = fit.pool.posterior.data, leave_one_out(fit.pool).abs().nan_to_num(0.0)
    places, (l_name, t_name, _) = data.provenance.places, data.provenance.names
    named: list[str] = []
    for row in misses.argsort(descending=True, stable=True)[:_MOST_NAMED].tolist():
        if named and misses[row] < policy.SIGNIFICANT:
            break
        L, T, A = (float(column[row]) for column in (data.L, data.T, data.A))
        label, place = (
            " of ".join(filter(None, data.parts[int(data.part[row])])),
            places and places.find(L, T, A),
        )
        named.append(
            (f"{label} at " if label else "")
            + f"{l_name} = {L:g}, {t_name} = {T:.8g}"
            + ("" if data.h is None else f", {data.provenance.h_name} = {data.h[row]:.8g}")
            + (f" ({place})" if place else "")
            + f", off by {misses[row]:.1f} standard deviations"
        )
    return f"The worst is {'; then '.join(named)}"


def check_quoted_errors(fit: FinishedFit) -> Warnings:
    """Warn if the quoted errors are missing, too large, too small or correlated."""
    goodness, posterior = fit.goodness, fit.pool.posterior
    data, scatter = posterior.data, goodness.scatter or 1.0
    misfit, by_chance = (
        misses_smoothly(goodness, posterior.points),
        policy.SCATTER_FROM_ONE / math.sqrt(2 * posterior.points),
    )
    learned = any("correlation" in part.names for part in posterior.parts)
    if not data.dA.any() and not posterior.parts[0].law.describes_runs:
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
    # One bad row raises the learned noise too, and poor-fit has named it.
    if not (misfit or _has_outlier(fit)) and scatter > max(policy.MOST_SCATTER, 1 + by_chance):
        yield kinds.ErrorsUnderestimatedWarning(
            f"The points scatter {scatter:.2g} times as much as their errors allow. The fit has "
            "learned the excess, but check the errors for autocorrelation, by binning for example."
        )
    quoted = data.has_errors and data.blocks is None and fit.plan.nominal_error is None
    if quoted and (learned or (is_smooth(goodness, posterior.points) and not misfit)):
        effect = (
            "the fit has estimated their correlation" if learned else "sd is probably too small"
        )
        yield kinds.CorrelatedErrorsWarning(
            "The residuals are much smoother than independent errors would be, as after "
            f"reweighting, and {effect}. Pass the covariance matrix, or use independent runs."
        )
