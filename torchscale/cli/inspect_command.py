"""This module is the command ``torchscale inspect``. It never imports torch, so it is quick."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from torchscale.cli.console import say, say_warnings, show
from torchscale.cli.fit_command import fit
from torchscale.cli.flags import add_flags
from torchscale.cli.reading import declare_option, declare_switch
from torchscale.cli.settings import READING_KEYS, Settings
from torchscale.data.rows import LABELS
from torchscale.plain_data import make_plain_data
from torchscale.results.text_tables import Table, format_blocks_as_text

if TYPE_CHECKING:
    from torchscale.data.readers.joining import Reading
    from torchscale.data.readers.layout import Layout

_MOST_LINES = 60
_DIGITS = {"T": 6, "h": 6, "A": 5, "dA": 2}
_INSPECT_FLAGS = {
    "plot": Annotated[
        Path | None, declare_option("FILE", "Plot the points, as .png, .pdf or .svg.")
    ],
    "json": Annotated[bool | None, declare_switch("--json/--no-json", "Print one JSON object.")],
    "toml": Annotated[bool | None, declare_switch("--toml", "Print only a config that reads so.")],
}


def _borrow_flags_of_fit() -> dict[str, Any]:
    """Return all the flags of ``fit``, and hide from the help those that are not for reading."""
    flags = dict(fit.__annotations__)
    for name in flags.keys() - {"files", "config", *READING_KEYS}:
        kind, flag = get_args(flags[name])
        names = [flag.default] if isinstance(flag.default, str) else []
        flags[name] = Annotated[kind, typer.Option(*names, hidden=True)]
    return flags


@add_flags(**_borrow_flags_of_fit() | _INSPECT_FLAGS)
def inspect(
    plot: Path | None = None, toml: bool = False, config: Path | None = None, **flags: Any
) -> None:
    """Show what is read from the files, each guess with its reason, and flags that need none.

    It takes the options of fit, and ignores those that do not concern reading.
    """
    from torchscale.data.readers.layout import read_sources

    settings = Settings.of(flags, config)
    layout, reading = read_sources(settings.given["files"], settings.for_read)
    if toml:
        show(layout.toml(files=settings.given["files"]).rstrip())
    elif settings.given.get("json"):
        show(_format_json(layout, reading))
    else:
        show(_format_text(layout, reading))
    say_warnings(reading.warnings)
    if reading.shortage:
        say(f"not enough for a fit: {reading.shortage}")
    if plot:
        _plot(reading, plot.expanduser())


def _describe_curves(reading: "Reading") -> list[dict[str, Any]]:
    """Give the number of points and the range of each column, for each system, set and size."""
    curves = []
    for part, size, values in reading.split_into_curves():
        curve: dict[str, Any] = {"set": part.observable, "system": part.system, "L": size}
        curve |= {"points": len(values["T"]), "T": None, "A": None, "dA": None}
        for role in ("T", "A", "dA", "h"):
            if role in values:
                curve[role] = [values[role].min(), values[role].max()]
        curves.append(curve)
    return curves


def _format_json(layout: "Layout", reading: "Reading") -> str:
    T, curves = reading.values["T"], _describe_curves(reading)
    described = {
        "sources": reading.sources,
        "names": dict(zip("LTA", reading.names, strict=True)),
        "points": len(T),
        "sizes": sorted({curve["L"] for curve in curves}),
        "t_range": [T.min(), T.max()],
        "curves": curves,
        "layout": layout.keywords,
        "flags": layout.flags(),
        "notes": reading.notes,
        "warnings": make_plain_data(reading.warnings),
    }
    return json.dumps(described, indent=2)


def _format_text(layout: "Layout", reading: "Reading") -> str:
    curves, roles = _describe_curves(reading), [role for role in LABELS if role in reading.values]
    rows = []
    for curve in curves[:_MOST_LINES]:
        spans = [
            _format_range(curve[role], digits) for role, digits in _DIGITS.items() if role in curve
        ]
        labels = [curve[role] for role in roles]
        rows.append((*labels, f"{curve['L']:g}", str(curve["points"]), *spans))
    axes = [reading.names[1], reading.h_name] if "h" in reading.values else [reading.names[1]]
    table = Table((*roles, "L", "points", *axes, reading.names[2], "error"), rows)
    more = [f"and {len(curves) - len(rows)} more"] if len(curves) > len(rows) else []
    decisions = [*str(layout).split("\n"), f"To read it so with no guess: {layout.flags()}"]
    return format_blocks_as_text([reading.notes, table, more, decisions])


def _format_range(ends: list[float] | None, digits: int) -> str:
    """Write a range, or a single number if its ends look the same."""
    if not ends:
        return "none"
    low, high = (f"{end:.{digits}g}" for end in ends)
    return low if low == high else f"{low} to {high}"


def _plot(reading: "Reading", path: Path) -> None:
    from torchscale.cli.preview import plot_preview
    from torchscale.output.saving import save_figure

    save_figure(plot_preview(reading), path)
    say(f"wrote {path}")
