"""This module parses JSON, JSON Lines and JSON5. ``nested_records`` then finds the rows."""

import io
import json
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchscale.data.readers.formats.nested_records import from_records
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable
from torchscale.errors import InputError

# This matches white space, comments, and the fences of Markdown.
_SKIPPED = r"(?:\s|(?://|#|```)[^\n]*+|/\*(?s:.*?)\*/)*+"
# This matches the start of an object, or of a list of lists or objects, but no title in brackets.
_CERTAIN = re.compile(rf"""{_SKIPPED}(?:\[\s*+)*+\{{{_SKIPPED}(?:["'}}]|[\w$]+\s*:)|\s*\[\s*\[""")
_BETWEEN = re.compile(rf"{_SKIPPED}(?:,{_SKIPPED})?")
_STRING = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?')


def read_json(text: str, source: str, options: ReadOptions) -> RawTable | None:
    """Make a table from one document or several in a row, or return ``None`` if it is no JSON."""
    text = text.replace("\ufeff", "").rstrip("\x1a")
    is_certain = _CERTAIN.match(text)
    if not is_certain and not re.match(r"\s*\[", text):
        return None
    check_limits(source, bytes_of_JSON=len(text))
    check_limits(source, levels_of_nesting=_measure_nesting(text))
    if "\n" not in text:
        text = text.replace("\r", "\n")
    try:
        lines, documents = _split_documents(text, json.JSONDecoder().raw_decode)
    except (ValueError, RecursionError):  # the lenient parser takes more, and reports the rest
        try:
            lenient = partial(_decode_json5, source, io.StringIO(text, newline=""))
            lines, documents = _split_documents(text, lenient)
        except InputError:
            if is_certain:
                raise
            return None
    table = from_records(documents[0] if len(documents) == 1 else documents, source, options)
    has_a_line_for_each_row = len(table) == len(documents) == len(set(lines))
    if has_a_line_for_each_row and len(documents) > 1:
        return replace(table, lines=np.array(lines), unit="line")
    return table


def _measure_nesting(text: str) -> int:
    """Return how deeply the brackets of a text are nested, without parsing it."""
    without_strings = _STRING.sub("", text).encode(errors="replace")
    # Setting the bit 0x20 turns [ into { and ] into }.
    characters = np.frombuffer(without_strings, np.uint8) | 0x20
    brackets = characters[(characters == ord("{")) | (characters == ord("}"))]
    steps = np.where(brackets == ord("{"), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def _split_documents(
    text: str, decode: Callable[[str, int], tuple[Any, int]]
) -> tuple[list[int], list]:
    """Return the line on which each document of a text begins, and the documents.

    ``decode`` takes the text and a position, and returns the document there and its end.
    """
    lines, documents = [], []
    line, start, end = 1, 0, 0
    while (gap := _BETWEEN.match(text, end)) and gap.end() < len(text):
        line += text.count("\n", start, gap.end())
        start = gap.end()
        document, end = decode(text, start)
        lines.append(line)
        documents.append(document)
    return lines, documents


def _decode_json5(source: str, stream: io.StringIO, text: str, start: int) -> tuple[Any, int]:
    """Decode the document of JSON5, whose keys need no quotes, at ``start``. Return its end too."""
    import pyjson5

    stream.seek(start)
    try:
        return pyjson5.decode_io(stream, some=True), stream.tell()
    except (pyjson5.Json5Exception, ValueError):
        end = stream.tell()
    line = text.count("\n", 0, end - 1) + 1
    excerpt = text[max(start, end - 30) : end].strip()
    cause = "it ends after" if end == len(text) else "it fails at the end of"
    raise InputError(f"{source}, line {line}: not valid JSON: {cause} {excerpt!r}")
