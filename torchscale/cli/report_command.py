"""This module is the command ``torchscale report``."""

from pathlib import Path
from typing import Annotated

import typer

from torchscale.cli.console import show
from torchscale.cli.lookup import resolve_classes
from torchscale.cli.progress import display_progress
from torchscale.cli.reading import declare_option
from torchscale.cli.startup import speed_up_imports
from torchscale.errors import InputError


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="What --out or Result.save wrote.")],
    law: Annotated[
        str | None, declare_option("module:Class", "The fit's law, if it is your own.")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="No progress.")] = False,
) -> None:
    """Redraw the tables, figures and report of a saved result."""
    with speed_up_imports():
        from torchscale.model.laws import LAWS
        from torchscale.output.write import write_report
        from torchscale.results.result import Result

    result = Result.load(folder, **resolve_classes({"law": law}))
    if law is None and result.options.law not in LAWS:
        raise InputError(
            f"this is a fit of a user's own law, {result.model.law!r}, and nothing that a saved "
            "result names is imported; give it as --law module:Class"
        )
    with display_progress(quiet) as progress:
        page = write_report(result, folder if folder.is_dir() else folder.parent, progress)
    show(str(page))
