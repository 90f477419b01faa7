"""This module lays out tables and lines of text for a terminal, for a notebook and as CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from torchscale.results.notation import make_printable


class Table(NamedTuple):
    """A Table holds a header and rows, whose cells are plain text."""

    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


# A block of a summary is a table, or the lines of a paragraph.
Block = Table | list[str]


def format_blocks_as_text(blocks: Iterable[Block]) -> str:
    """Lay out the blocks for a terminal, with an empty line between them."""
    paragraphs = []
    for block in blocks:
        lines = _align_columns(block) if isinstance(block, Table) else block
        if lines:
            paragraphs.append("\n".join(map(make_printable, lines)))
    return "\n\n".join(paragraphs)


def format_blocks_as_html(blocks: Iterable[Block]) -> str:
    """Lay out the blocks for a notebook, as HTML tables and paragraphs."""
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(_write_html_table(block))
        elif block:
            parts.append(f"<p>{'<br>'.join(map(escape, block))}</p>")
    # These classes keep Jupyter and Sphinx from typesetting a name that holds dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _align_columns(table: Table) -> list[str]:
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["   ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def _write_html_table(table: Table) -> str:
    def write_row(tag: str, cells: tuple[str, ...]) -> str:
        inner = "".join(f'<{tag} style="text-align: left">{escape(c)}</{tag}>' for c in cells)
        return f"<tr>{inner}</tr>"

    body = "".join(write_row("td", cells) for cells in table.rows)
    return f"<table><thead>{write_row('th', table.header)}</thead><tbody>{body}</tbody></table>"


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Write CSV in which text stays text, and what is not finite is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_encode_cell, header))
    writer.writerows(map(_encode_cell, row) for row in rows)
    return text.getvalue()


def _encode_cell(value: Any) -> Any:
    """Return what to write in a CSV cell for a value. A boolean becomes 0 or 1."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        # A spreadsheet would run a formula, also after a separator of its own. The quote stops it.
        return re.sub(r"(^|;)(?=[\s\"]*[-+=@])(?![-+][\d.]+$)", r"\1'", make_printable(value))
    return int(value) if isinstance(value, bool) else value
