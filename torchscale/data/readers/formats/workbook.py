"""This module reads Excel workbooks, by turning each visible sheet into delimited text.

A cell that is merged over several rows counts in all of them.
"""

import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from torchscale.data.readers.formats.text import parse_text
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import NoRowsError, RawTable
from torchscale.errors import InputError, list_briefly


def read_workbook(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Make a table of each named sheet or, if none is named, of each that holds numbers."""
    texts, skipped = _convert_sheets(content, source, options.where.get("sheet", ()))
    tables = {}
    for title, (text, hidden) in texts.items():
        # A sheet with one column is delimited text that was pasted in whole, with any separator.
        has_columns = "\t" in text
        sheet_options = replace(options, separator="\t") if has_columns else options
        name = source if len(texts) == 1 else f"{source}[{title}]"
        try:
            table = parse_text(text, RawTable(name, unit="row"), sheet_options)
        except NoRowsError:
            table = None
        if table and len(table) > 1 and sum(column.is_numeric for column in table.columns) > 1:
            if has_columns:
                del table.form["separator"]  # the tabs are ours, and no decision about the file
            if rows := list_briefly((str(row) for row in table.lines if row in hidden), 5):
                note = f"hidden rows are read too: {rows}. Delete any that should not count"
                table = table.with_notes(note)
            tables[title] = table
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
            f"skipped sheets that are hidden or hold no table: {list_briefly(skipped)}"
        )
    return [first, *rest]


def _convert_sheets(
    content: bytes, source: str, sheets: Collection[str]
) -> tuple[dict[str, tuple[str, set[int]]], list[str]]:
    """Convert the named sheets, or else all visible ones, to text.

    Returns:
        The text and the hidden rows of each sheet by its title, and the titles of the hidden sheets
        that were passed over.
    """
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        by_title = {sheet.title: sheet for sheet in book.worksheets}
        if unknown := [title for title in sheets if title not in by_title]:
            raise InputError(
                f"{source}: no sheet {unknown[0]!r}; there are {list_briefly(by_title)}"
            )
        hidden = [title for title, sheet in by_title.items() if sheet.sheet_state != "visible"]
        chosen = sheets or [title for title in by_title if title not in hidden]
        texts = {title: _convert_sheet(by_title[title], content, source) for title in chosen}
    return texts, [] if sheets else hidden


def _convert_sheet(sheet: Any, content: bytes, source: str) -> tuple[str, set[int]]:
    """Return a sheet as text with tabs between its cells, and the numbers of its hidden rows."""
    sheet.reset_dimensions()  # the stored size is often wrong
    rows, cells, width = [], 0, 0
    for values in sheet.iter_rows(values_only=True):
        row = ["" if value is None else " ".join(str(value).split()) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        cells += len(values)
        width = max(width, len(row))
        check_limits(source, rows=len(rows), columns=width, cells=max(cells, len(rows) * width))
    rows = [row + [""] * (width - len(row)) for row in rows]
    merged, hidden = _find_merged_and_hidden(content, sheet.title)
    for left, top, _, bottom in merged:
        if left > width:
            continue
        for row in rows[top:bottom]:  # the rows below the first, since ``top`` counts from 1
            if any(row):
                row[left - 1] = rows[top - 1][left - 1]
    text = "\n".join(map("\t".join, rows))
    if width != 1:
        text = text.replace('"', "'")  # in a cell, quotes are only text
    return text, hidden


def _find_merged_and_hidden(content: bytes, title: str) -> tuple[list[tuple[int, ...]], set[int]]:
    """Find a sheet's merged ranges (left, top, right, bottom) and its hidden rows.

    They are read from the XML, because openpyxl gives them only if it loads every cell.
    """
    from openpyxl.utils import range_boundaries

    merged, hidden, row = [], set(), 0
    with ZipFile(io.BytesIO(content)) as archive:
        # In Office Open XML the book gives each sheet an id, and its relations give that a file.
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
        sheet_id = next(value for key, value in sheet.items() if key.endswith("}id"))
        relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(item.attrib["Target"] for item in relations if item.get("Id") == sheet_id)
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
