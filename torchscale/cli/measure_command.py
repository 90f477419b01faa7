"""This module is the command ``torchscale measure``."""

from __future__ import annotations

import math
import tempfile
import warnings
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from torchscale.cli import reading
from torchscale.cli.console import say, say_warnings, show
from torchscale.cli.flags import add_flags
from torchscale.cli.reading import declare_option, declare_switch
from torchscale.errors import InputError
from torchscale.plain_data import make_plain_data
from torchscale.results.folder import check_folder
from torchscale.results.text_tables import Table, format_blocks_as_text, to_csv
from torchscale.warnings import ScalingWarning

if TYPE_CHECKING:
    from torchscale.data.table_file import MeasuredTable


_ONLY_FOR_TABLES = ("a_range", "average", "covariance")
_FLAGS = {
    key: flag for key, flag in reading.READING_FLAGS.items() if key not in _ONLY_FOR_TABLES
} | {
    "observables": Annotated[
        list[str] | None,
        declare_option(
            "NAME,..",
            "binder, m, m2, chi, heat, xi, e or 'NAME=FORMULA', in which <x> is the average in "
            "time and [x] that over disorder samples. Default: binder.",
        ),
    ],
    "histogram": Annotated[
        str | None,
        declare_option("COLUMN", "Bin this column of events into a distribution P(s, L)."),
    ],
    "columns": Annotated[
        list[str] | None,
        declare_option(
            "m=..,e=..",
            "Names, 1-based numbers or formulas; also sk, L, T or beta, system, and sample, which "
            "may be a column, file, row or none.",
        ),
    ],
    "shared": Annotated[
        str | None,
        declare_option(
            "T|L,T|none", "Where equal labels are the same disorder sample. Default: found."
        ),
    ],
    "dim": Annotated[float | None, declare_option("D", "The lattice has L^D sites.")],
    "reweight": Annotated[int | None, declare_option("N", "Reweight each size to N temperatures.")],
    "control": Annotated[
        str | None, declare_option("temperature|coupling", "What T is, if its name does not say.")
    ],
    "discard": Annotated[
        int | None, declare_option("N", "Samples to cut from each run's start. Default: found.")
    ],
}


@add_flags(
    files=reading.Files,
    **_FLAGS,
    out=Annotated[
        Path | None, declare_option("FILE", "Write .npz, with the covariance, or .csv, without.")
    ],
    json=Annotated[
        bool | None, declare_switch("--json", "Print one JSON object in place of the table.")
    ],
    quiet=Annotated[bool | None, declare_switch("--quiet", "No notes; warnings remain.")],
)
def measure(files: list[str], out: Path | None, json: bool, quiet: bool, **flags: Any) -> None:
    """Turn Monte Carlo series or disorder samples into a table, with its covariance."""
    from torchscale.series.measure import measure_table

    if not files:
        raise InputError("name the files or the folder of the series; - is standard input")
    if out:
        out = out.expanduser()
        _check_out(out)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScalingWarning)  # they are printed below, once
        given = {key: value for key, value in flags.items() if value not in (None, [])}
        table = measure_table(*files, **given)
    if not quiet:
        for note in table.notes:
            say(note)
    say_warnings(table.warnings)
    if out:
        _write(table, out)
    if json:
        show(dumps({"rows": table.rows(), "warnings": make_plain_data(table.warnings)}))
    elif not out:
        show(_format_text(table))
    if out and not quiet:
        say(f"wrote {len(table.A)} rows to {out}")
    is_correlated = any(len(rows) > 1 for rows, _ in table.blocks)
    wrote_csv = out is not None and out.suffix.lower() == ".csv"
    printed_with_notes = not (out or json or quiet)
    if is_correlated and (wrote_csv or printed_with_notes):
        say(
            "a plain table loses the covariance between rows from the same runs or samples, so a "
            "fit of it takes them as independent and gets wrong errors; --out table.npz keeps it"
        )


def _check_out(out: Path) -> None:
    """Refuse an ``--out`` that cannot be written, before any work is done."""
    if out.suffix.lower() not in (".npz", ".csv") or out.is_dir():
        raise InputError(f"--out takes a file that ends in .npz or .csv, not {out}")
    check_folder(out.parent)


def _write(table: MeasuredTable, out: Path) -> None:
    """Write the table, but never over an input. An earlier file is replaced only on success."""
    if out.exists() and any(Path(s).is_file() and out.samefile(s) for s in table.sources):
        raise InputError(f"--out {out} is one of the series; choose another name")
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".torchscale-", dir=out.parent) as folder:
        staged = Path(folder, out.name)
        with staged.open("wb") as file:
            if out.suffix.lower() == ".npz":
                table.save(file)
            else:
                file.write(_format_csv(table).encode())
        staged.replace(out)


def _make_header(table: MeasuredTable) -> tuple[str, ...]:
    system = () if table.systems is None else (table.system_name,)
    return *system, "set", "L", table.names[1], "A", "dA", "tau"


def _format_csv(table: MeasuredTable) -> str:
    return to_csv(_make_header(table), (list(row.values()) for row in table.rows()))


def _format_text(table: MeasuredTable) -> str:
    specs, rows = {"L": "g", "T": ".10g", "A": ".10g", "dA": ".3g", "tau": ".3g"}, table.rows()
    header = _make_header(table)
    cells = [
        tuple(format(math.nan if v is None else v, specs.get(key, "")) for key, v in row.items())
        for row in rows
    ]
    if all(row["tau"] is None for row in rows):  # averages over disorder samples have none
        header, cells = header[:-1], [row[:-1] for row in cells]
    return format_blocks_as_text([Table(header, cells)])
