"""Tables and lines of text, laid out for a terminal, for a notebook and as CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from torchscale.results.notation import printable


class Table(NamedTuple):
    """A header and rows of plain text."""

    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


Block = Table | list[str]


def blocks_as_text(blocks: Iterable[Block]) -> str:
    """With an empty line between the blocks."""
    lines = [_aligned(block) if isinstance(block, Table) else block for block in blocks if block]
    return "\n\n".join("\n".join(map(printable, block)) for block in lines)


def blocks_as_html(blocks: Iterable[Block]) -> str:
    """As tables and paragraphs."""
    parts = [
        _html_table(block)
        if isinstance(block, Table)
        else f"<p>{'<br>'.join(map(escape, block))}</p>"
        for block in blocks
        if block
    ]
    # These classes keep Jupyter and Sphinx from typesetting a name that holds dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _aligned(table: Table) -> list[str]:
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["   ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def _html_table(table: Table) -> str:
    def row(tag: str, cells: tuple[str, ...]) -> str:
        inner = "".join(f'<{tag} style="text-align: left">{escape(c)}</{tag}>' for c in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    return f"<table><thead>{row('th', table.header)}</thead><tbody>{body}</tbody></table>"


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Write CSV in which text stays text, and what is not finite is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        # A spreadsheet would run a formula, also after a separator of its own. The quote stops it.
        return re.sub(r"(^|;)(?=[\s\"]*[-+=@])(?![-+][\d.]+$)", r"\1'", printable(value))
    return int(value) if isinstance(value, bool) else value
