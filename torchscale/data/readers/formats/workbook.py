"""Excel workbooks: each visible sheet is read as text. A merged cell counts in all its rows."""

import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from torchscale.data.readers.formats.text import parse_text
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import NoRowsError, RawTable, check_limits
from torchscale.errors import InputError, listing


def read_workbook(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """A table for each of the named sheets or, if none is named, each that holds numbers."""
    texts, skipped = _sheet_texts(content, source, options.where.get("sheet", ()))
    tables = {}
    for title, (text, hidden) in texts.items():
        # One column is delimited text that was pasted in whole.
        own = replace(options, separator="\t") if "\t" in text else options
        name = source if len(texts) == 1 else f"{source}[{title}]"
        try:
            table = parse_text(text, RawTable(name, unit="row"), own)
        except NoRowsError:
            table = None
        if table and len(table) > 1 and sum(column.is_numeric for column in table.columns) > 1:
            if own is not options:
                del table.form["separator"]
            read = [str(row) for row in table.lines if row in hidden]
            note = f"hidden rows are read too: {listing(read, 5)}. Delete any that should not count"
            tables[title] = table.with_notes(note) if read else table
        else:
            skipped.append(title)
    if not tables:
        raise InputError(
            f"{source}: there are no rows of numbers in any visible sheet. If the cells hold "
            "formulas, open and save the workbook, so that it stores their values"
        )
    first, *rest = tables.values()
    if skipped:
        first = first.with_notes(
            f"skipped sheets that are hidden or hold no table: {listing(skipped)}"
        )
    return [first, *rest]


def _sheet_texts(
    content: bytes, source: str, sheets: Collection[str]
) -> tuple[dict[str, tuple[str, set[int]]], list[str]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        every = {sheet.title: sheet for sheet in book.worksheets}
        if unknown := [title for title in sheets if title not in every]:
            raise InputError(f"{source}: no sheet {unknown[0]!r}; there are {listing(every)}")
        hidden = [title for title, sheet in every.items() if sheet.sheet_state != "visible"]
        chosen = sheets or [title for title in every if title not in hidden]
        texts = {title: _sheet_text(every[title], content, source) for title in chosen}
    return texts, [] if sheets else hidden


def _sheet_text(sheet: Any, content: bytes, source: str) -> tuple[str, set[int]]:
    """The cells between tabs, and the hidden rows."""
    sheet.reset_dimensions()  # the stored size is often wrong
    rows, cells, width = [], 0, 0
    for values in sheet.iter_rows(values_only=True):
        row = ["" if value is None else " ".join(str(value).split()) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        cells, width = cells + len(values), max(width, len(row))
        check_limits(source, rows=len(rows), columns=width, cells=max(cells, len(rows) * width))
    rows = [row + [""] * (width - len(row)) for row in rows]
    merged, hidden = _merged_and_hidden(content, sheet.title)
    for left, top, _, bottom in merged:
        for row in rows[top:bottom] if left <= width else ():
            if any(row):
                row[left - 1] = rows[top - 1][left - 1]
    text = "\n".join(map("\t".join, rows))
    return text if width == 1 else text.replace('"', "'"), hidden  # here quotes are only text


def _merged_and_hidden(content: bytes, title: str) -> tuple[list[tuple[int, ...]], set[int]]:
    """The merged ranges and hidden rows, which openpyxl gives only if it loads every cell."""
    from openpyxl.utils import range_boundaries

    merged, hidden, row = [], set(), 0
    with ZipFile(io.BytesIO(content)) as archive:
        # As Office Open XML has it: the book gives each sheet an id, and its relations a file.
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
        own = next(value for key, value in sheet.items() if key.endswith("}id"))
        relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(item.attrib["Target"] for item in relations if item.get("Id") == own)
        xml = archive.open(target[1:] if target.startswith("/") else f"xl/{target}")
        for _, element in ElementTree.iterparse(xml):
            if element.tag.endswith("}mergeCell"):
                merged.append(range_boundaries(element.get("ref")))
            elif element.tag.endswith("}row"):
                row = int(element.get("r", row + 1))
                if element.get("hidden") in ("1", "true"):
                    hidden.add(row)
                element.clear()
    return merged, hidden
