"""These checks read the residuals, and warn of a misfit or of quoted errors that are wrong."""

import math

from torchscale import warnings as kinds
from torchscale.analysis import policy
from torchscale.analysis.checks.finished_fit import FinishedFit, Warnings
from torchscale.analysis.goodness import collect_leave_one_out, is_smooth, misses_smoothly
from torchscale.data.scaling_data import ScalingData
from torchscale.results.run_summary import measure_forecast_pull

_MOST_NAMED_ROWS = 3


def check_residuals(fit: FinishedFit) -> Warnings:
    """Warn if the points lie off the fitted curves, and name the rows that lie furthest off."""
    seen = _describe_misfit(fit)
    if seen is None:
        return
    if not _has_outlier(fit):
        look = "Look"
    elif fit.plan.family.law in ("dynamic", "loss"):
        look = "Check that row for a slip, and leave out runs that diverged with --a-range. Or look"
    else:
        look = "Check that row for a slip. Otherwise look"
    orders = "" if fit.plan.family.pooled else "leave the orders to the default, "
    yield kinds.PoorFitWarning(
        f"{seen}. {_name_worst_rows(fit)}. {look} at the residuals; {orders}drop the smallest "
        "sizes, narrow the range of T, or try another law."
    )


def _describe_misfit(fit: FinishedFit) -> str | None:
    """Say in which way the model misses the data, or return ``None`` if it does not."""
    if misses_smoothly(fit.goodness, fit.pool.posterior.points):
        return "Neighbouring points miss the fitted curves on the same side, beyond their errors"
    if _has_outlier(fit):
        return "A point lies far from the others' prediction, which may have widened the errors"
    for size, miss in fit.goodness.sizes:
        if miss > policy.SIGNIFICANT:
            return f"The other sizes do not predict L = {size:g}"
    if fit.forecasts and (pull := measure_forecast_pull(fit.forecasts)) > policy.SIGNIFICANT:
        return f"A fit without the largest size misses it by {pull:.1f} of its errors"
    return None


def _has_outlier(fit: FinishedFit) -> bool:
    # The largest of N standard normal numbers is about sqrt(2 ln N).
    largest_by_chance = math.sqrt(2 * math.log(fit.pool.posterior.points))
    return fit.goodness.worst > largest_by_chance + policy.OUTLIER


def _name_worst_rows(fit: FinishedFit) -> str:
    """Name the row that the others predict worst, and any next ones that are far off too."""
    misses = collect_leave_one_out(fit.pool).abs().nan_to_num(0.0)
    named: list[str] = []
    for row in misses.argsort(descending=True, stable=True)[:_MOST_NAMED_ROWS].tolist():
        if named and misses[row] < policy.SIGNIFICANT:
            break
        where = _describe_row(fit.pool.posterior.data, row)
        named.append(f"{where}, off by {misses[row]:.1f} standard deviations")
    return f"The worst is {'; then '.join(named)}"


def _describe_row(data: ScalingData, row: int) -> str:
    """Describe a row by its labels, its L, T and h, and its place in the file if that is known."""
    provenance = data.provenance
    l_name, t_name, _ = provenance.names
    L, T, A = (float(column[row]) for column in (data.L, data.T, data.A))
    text = f"{l_name} = {L:g}, {t_name} = {T:.8g}"
    if labels := [label for label in data.parts[int(data.part[row])] if label]:
        text = f"{' of '.join(labels)} at {text}"
    if data.h is not None:
        text += f", {provenance.h_name} = {data.h[row]:.8g}"
    if provenance.places and (place := provenance.places.find(L, T, A)):
        text += f" ({place})"
    return text


def check_quoted_errors(fit: FinishedFit) -> Warnings:
    """Warn if the quoted errors are missing, too large, too small or correlated."""
    posterior = fit.pool.posterior
    if not posterior.data.dA.any() and not posterior.parts[0].law.describes_runs:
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
    yield from _check_scatter(fit)
    yield from _check_correlation(fit)


def _check_scatter(fit: FinishedFit) -> Warnings:
    """Warn if the points scatter at random by more than their errors allow."""
    points, scatter = fit.pool.posterior.points, fit.goodness.scatter or 1.0
    # A misfit or one bad row raises the scatter too, and check_residuals warns of those.
    if misses_smoothly(fit.goodness, points) or _has_outlier(fit):
        return
    excess_by_chance = policy.SCATTER_FROM_ONE / math.sqrt(2 * points)
    if scatter > max(policy.MOST_SCATTER, 1 + excess_by_chance):
        yield kinds.ErrorsUnderestimatedWarning(
            f"The points scatter {scatter:.2g} times as much as their errors allow. The fit has "
            "learned the excess, but check the errors for autocorrelation, by binning for example."
        )


def _check_correlation(fit: FinishedFit) -> Warnings:
    """Warn if errors that were quoted as independent are correlated between neighbouring points."""
    goodness, posterior = fit.goodness, fit.pool.posterior
    data, points = posterior.data, posterior.points
    if not data.has_errors or data.blocks is not None or fit.plan.nominal_error is not None:
        return
    if any("correlation" in part.names for part in posterior.parts):
        effect = "the fit has estimated their correlation"
    elif is_smooth(goodness, points) and not misses_smoothly(goodness, points):
        effect = "sd is probably too small"
    else:
        return
    yield kinds.CorrelatedErrorsWarning(
        "The residuals are much smoother than independent errors would be, as after "
        f"reweighting, and {effect}. Pass the covariance matrix, or use independent runs."
    )
