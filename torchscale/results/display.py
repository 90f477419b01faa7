"""This module chooses the parts of a result's summary that a terminal and a notebook show."""

from torchscale.results import class_summary, summary
from torchscale.results.assumption_summary import (
    advise_on_assumption,
    describe_made_assumption,
    tabulate_assumptions,
)
from torchscale.results.findings import Findings
from torchscale.results.run_summary import describe_forecasts, tabulate_optima
from torchscale.results.system_summary import tabulate_systems_alone
from torchscale.results.text_tables import Block, format_blocks_as_html, format_blocks_as_text


def as_text(result: Findings, *, warnings: bool = True, verbose: bool = False) -> str:
    """Write the summary that ``print(result)`` shows.

    The command leaves out the ``warnings``, since it prints them to standard error. ``verbose``
    adds the plan, every parameter, the models, the assumptions and the crossings.
    """
    return format_blocks_as_text(_list_blocks(result, warnings, verbose))


def as_html(result: Findings) -> str:
    """Write the summary that a notebook shows."""
    return format_blocks_as_html(_list_blocks(result, warnings=True, verbose=False))


def _list_blocks(result: Findings, warnings: bool, verbose: bool) -> list[Block]:
    """Return the tables and the paragraphs of the summary, in order."""
    blocks: list[Block] = [[summary.write_headline(result)], summary.tabulate_answers(result)]
    if alone := tabulate_systems_alone(result):
        blocks.append(alone)
    if optima := tabulate_optima(result):
        blocks.append(optima)
    if verbose:
        if result.plan is not None:
            blocks.append(str(result.plan).splitlines())
        blocks.append(summary.tabulate_estimates(result))
        if len(result.models) > 1:
            blocks.append(summary.tabulate_models(result))
        if result.assumptions:
            blocks.append(tabulate_assumptions(result))
        if result.crossings:
            blocks.append(result.crossings.pairs_table())
    if result.growth and (verbose or result.options.peaks):
        blocks.append(summary.tabulate_growth(result))
    if result.classes:
        blocks.append(class_summary.tabulate_classes(result))
        blocks.append([class_summary.describe_classes(result)])
        if known_values := class_summary.tabulate_known_values(result):
            blocks.append(known_values)
    lines = [summary.describe_errors(result), summary.describe_goodness(result)]
    if forecast := describe_forecasts(result):
        lines.append(forecast)
    if result.agreement and (verbose or result.agreement.tension is not None):
        lines.append(result.agreement.message)
    if assumed := describe_made_assumption(result):
        lines.append(assumed)
    if advice := advise_on_assumption(result):
        lines.append(advice)
    blocks.append([*lines, *(f"Note: {note}" for note in result.notes)])
    if warnings:
        blocks.append([f"Warning ({w.code}): {w.message}" for w in result.warnings])
    return blocks
