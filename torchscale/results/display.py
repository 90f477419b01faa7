"""Which parts of a result's summary a terminal and a notebook show."""

from torchscale.results import class_summary, summary
from torchscale.results.assumption_summary import assumption_line, assumptions_table
from torchscale.results.findings import Findings
from torchscale.results.run_summary import describe_forecasts, tabulate_optima
from torchscale.results.system_summary import alone_table
from torchscale.results.text_tables import Block, blocks_as_html, blocks_as_text


def as_text(result: Findings, *, warnings: bool = True, verbose: bool = False) -> str:
    """What ``print(result)`` shows. The command prints the warnings apart."""
    return blocks_as_text(_blocks(result, warnings, verbose))


def as_html(result: Findings) -> str:
    """What a notebook shows."""
    return blocks_as_html(_blocks(result, warnings=True, verbose=False))


def _blocks(result: Findings, warnings: bool, verbose: bool) -> list[Block]:
    blocks: list[Block] = [[summary.headline(result)], summary.answers_table(result)]
    if alone := alone_table(result):
        blocks.append(alone)
    if optima := tabulate_optima(result):
        blocks.append(optima)
    if verbose:
        if (plan := getattr(result, "plan", None)) is not None:
            blocks.append(str(plan).splitlines())
        blocks.append(summary.estimates_table(result))
        blocks += [summary.models_table(result)] * (len(result.models) > 1)
        if result.assumptions:
            blocks.append(assumptions_table(result))
        blocks += [result.crossings.pairs_table()] if result.crossings else []
    if result.growth and (verbose or result.options.peaks):
        blocks.append(summary.growth_table(result))
    if result.classes:
        blocks += [class_summary.classes_table(result), [class_summary.classes_line(result)]]
        blocks.append(class_summary.known_values_table(result) or [])
    lines = [summary.method_line(result), summary.goodness_line(result)]
    if forecast := describe_forecasts(result):
        lines.append(forecast)
    if result.agreement and (verbose or result.agreement.tension is not None):
        lines.append(result.agreement.message)
    if worth := assumption_line(result):
        lines.append(worth)
    blocks.append([*lines, *(f"Note: {note}" for note in result.notes)])
    if warnings:
        blocks.append([f"Warning ({w.code}): {w.message}" for w in result.warnings])
    return blocks
