"""``torchscale inspect``: what ``fit`` would read. It never imports torch."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from torchscale.cli.console import say, show
from torchscale.cli.fit_command import fit
from torchscale.cli.flags import with_flags
from torchscale.cli.reading import option, switch
from torchscale.cli.settings import READING_KEYS, Settings
from torchscale.data.rows import LABELS
from torchscale.results.text_tables import Table, blocks_as_text

if TYPE_CHECKING:
    from torchscale.data.readers.joining import Reading
    from torchscale.data.readers.layout import Layout

_MOST_LINES = 60
_DIGITS = {"T": 6, "h": 6, "A": 5, "dA": 2}
_OWN = {
    "plot": Annotated[Path | None, option("FILE", "Plot the points, as .png, .pdf or .svg.")],
    "json": Annotated[bool | None, switch("--json/--no-json", "Print one JSON object.")],
    "toml": Annotated[bool | None, switch("--toml", "Print only a config that reads so.")],
}


def _flags_of_fit() -> dict[str, Any]:
    """All are taken, but the help lists only those that matter here."""
    flags = dict(fit.__annotations__)
    for name in flags.keys() - {"files", "config", *READING_KEYS}:
        kind, flag = get_args(flags[name])
        names = [flag.default] if isinstance(flag.default, str) else []
        flags[name] = Annotated[kind, typer.Option(*names, hidden=True)]
    return flags


@with_flags(**_flags_of_fit() | _OWN)
def inspect(
    plot: Path | None = None, toml: bool = False, config: Path | None = None, **flags: Any
) -> None:
    """Show what is read from the files, each guess with its reason, and flags that need none.

    It takes the options of fit, and ignores those that do not concern reading.
    """
    from torchscale.data.readers.layout import read_sources

    settings = Settings.of(flags, config)
    layout, found = read_sources(settings.given["files"], settings.for_read)
    if toml:
        show(layout.toml(files=settings.given["files"]).rstrip())
    else:
        show((_as_json if settings.given.get("json") else _as_text)(layout, found))
    for warning in found.warnings:
        say(f"warning ({warning.code}): {warning.message}")
    if found.shortage:
        say(f"not enough for a fit: {found.shortage}")
    if plot:
        _plot(found, plot.expanduser())


def _curves(found: "Reading") -> list[dict[str, Any]]:
    """The number of points and the ranges of each system, set and size."""
    return [
        {"set": part.observable, "system": part.system, "L": size, "points": len(values["T"])}
        | {r: [values[r].min(), values[r].max()] if r in values else None for r in ("T", "A", "dA")}
        | ({"h": [values["h"].min(), values["h"].max()]} if "h" in values else {})
        for part, size, values in found.curves()
    ]


def _as_json(layout: "Layout", found: "Reading") -> str:
    T, curves = found.values["T"], _curves(found)
    described = {
        "sources": found.sources,
        "names": dict(zip("LTA", found.names, strict=True)),
        "points": len(T),
        "sizes": sorted({curve["L"] for curve in curves}),
        "t_range": [T.min(), T.max()],
        "curves": curves,
        "layout": layout.keywords,
        "flags": layout.flags(),
        "notes": found.notes,
        "warnings": [{"code": w.code, "message": w.message} for w in found.warnings],
    }
    return json.dumps(described, indent=2)


def _as_text(layout: "Layout", found: "Reading") -> str:
    curves, roles = _curves(found), [role for role in LABELS if role in found.values]
    rows = []
    for curve in curves[:_MOST_LINES]:
        spans = [_span(curve[role], digits) for role, digits in _DIGITS.items() if role in curve]
        labels = [curve[role] for role in roles]
        rows.append((*labels, f"{curve['L']:g}", str(curve["points"]), *spans))
    axes = [found.names[1], found.h_name] if "h" in found.values else [found.names[1]]
    table = Table((*roles, "L", "points", *axes, found.names[2], "error"), rows)
    more = [f"and {len(curves) - len(rows)} more"] if len(curves) > len(rows) else []
    decisions = [*str(layout).split("\n"), f"To read it so with no guess: {layout.flags()}"]
    return blocks_as_text([found.notes, table, more, decisions])


def _span(ends: list[float] | None, digits: int) -> str:
    return " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in ends)) if ends else "none"


def _plot(found: "Reading", path: Path) -> None:
    from torchscale.cli.preview import preview
    from torchscale.output.saving import save_figure

    save_figure(preview(found), path)
    say(f"wrote {path}")
