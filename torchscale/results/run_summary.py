"""This module writes what a result says of its forecasts of training runs, and of its optima."""

import math
from statistics import fmean, median

from torchscale.fitting.estimates import Z95
from torchscale.results.findings import Findings
from torchscale.results.notation import format_interval, with_errors
from torchscale.results.records import Forecast
from torchscale.results.text_tables import Table


def measure_forecast_pull(forecasts: tuple[Forecast, ...]) -> float:
    """Return the rms miss of some forecasts, each in units of its own error."""
    return math.sqrt(fmean(((run.A - run.predicted) / run.sd) ** 2 for run in forecasts))


def describe_forecasts(result: Findings) -> str:
    """Say how well a fit without the largest size predicts it, under the law of a loss."""
    if not (forecasts := result.forecasts):
        if result.model.law == "loss" and result.options.scan:
            return "Forecast: none, since the other sizes could not be fitted without the largest"
        return ""
    miss = median(abs(run.predicted / run.A - 1) for run in forecasts)
    within = sum(abs(run.A - run.predicted) <= Z95 * run.sd for run in forecasts)
    return (
        f"Forecast: a fit without {result.data.provenance.names[0]} >= "
        f"{min(run.L for run in forecasts):.4g} misses those rows by {miss:.2%} in the median; "
        f"{within} of {len(forecasts)} lie in their 95% intervals"
    )


def tabulate_optima(result: Findings) -> Table | None:
    """List where each size has its optimum, if the curves have one."""
    if not result.optima:
        return None
    L, T, A = result.data.provenance.names
    header = [L, f"best {T}", "95% interval", f"{A} there", ""]
    is_joint = len(result.data.parts) > 1
    rows = []
    for optimum in result.optima:
        remark = "minimum" if optimum.is_minimum else "maximum"
        if optimum.L not in result.data.sizes:
            remark += ", predicted"
        cells = [
            f"{optimum.L:g}",
            with_errors(optimum.T.value, optimum.T.total or 0.0),
            format_interval(optimum.T),
            with_errors(optimum.A.value, optimum.A.total or 0.0),
            remark,
        ]
        rows.append((optimum.label, *cells) if is_joint else tuple(cells))
    return Table(("set", *header) if is_joint else tuple(header), rows)
