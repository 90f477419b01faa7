"""What a result says of training runs and of optima, as text."""

import math
from statistics import fmean, median

from torchscale.fitting.estimates import Z95
from torchscale.results.findings import Findings
from torchscale.results.notation import interval_notation, with_errors
from torchscale.results.records import Forecast
from torchscale.results.text_tables import Table


def measure_forecast_pull(forecasts: tuple[Forecast, ...]) -> float:
    """Give the rms miss of some forecasts, in their own errors."""
    return math.sqrt(fmean(((each.A - each.predicted) / each.sd) ** 2 for each in forecasts))


def describe_forecasts(result: Findings) -> str:
    """Say how well a fit without the largest size predicts it, under the law of a loss."""
    if not (forecasts := result.forecasts):
        if result.model.law == "loss" and result.options.scan:
            return "Forecast: none, since the other sizes could not be fitted without the largest"
        return ""
    miss = median(abs(each.predicted / each.A - 1) for each in forecasts)
    held = sum(abs(each.A - each.predicted) <= Z95 * each.sd for each in forecasts)
    return (
        f"Forecast: a fit without {result.data.provenance.names[0]} >= "
        f"{min(each.L for each in forecasts):.4g} misses those rows by {miss:.2%} in the median; "
        f"{held} of {len(forecasts)} lie in their 95% intervals"
    )


def tabulate_optima(result: Findings) -> Table | None:
    """List where each size has its optimum, if the curves have one."""
    if not result.optima:
        return None
    L, T, A = result.data.provenance.names
    header = [L, f"best {T}", "95% interval", f"{A} there", ""]
    is_joint, rows = len(result.data.parts) > 1, []
    for each in result.optima:
        remark = "minimum" if each.is_minimum else "maximum"
        if each.L not in result.data.sizes:
            remark += ", predicted"
        cells = [
            f"{each.L:g}",
            with_errors(each.T.value, each.T.total or 0.0),
            interval_notation(each.T),
            with_errors(each.A.value, each.A.total or 0.0),
            remark,
        ]
        rows.append((each.label, *cells) if is_joint else tuple(cells))
    return Table(("set", *header) if is_joint else tuple(header), rows)
