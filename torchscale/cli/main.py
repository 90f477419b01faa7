"""This module starts the command. Nothing imports torch until a subcommand needs it."""

import gc
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from torchscale import __version__
from torchscale.cli.crossings_command import crossings
from torchscale.cli.example_command import example
from torchscale.cli.exits import exit_status
from torchscale.cli.fit_command import fit
from torchscale.cli.help import GroupedHelp
from torchscale.cli.inspect_command import inspect
from torchscale.cli.measure_command import measure
from torchscale.cli.report_command import report
from torchscale.cli.startup import keep_freed_memory
from torchscale.cli.study_command import study

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # plain text starts faster, and leaves brackets in names alone
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (fit, crossings, inspect, measure, report, study, example):
    app.command(cls=GroupedHelp)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"torchscale {__version__}")
        raise typer.Exit


@app.callback()
def _take_global_flags(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Finite-size scaling: critical points, exponents and scaling functions, with no guess."""


def run(arguments: Sequence[str]) -> int:
    """Run a command line in this process, and return its exit status."""
    return exit_status(lambda: app(list(arguments), prog_name="torchscale"))


def main() -> NoReturn:
    """Run the command line of this process, and exit."""
    keep_freed_memory()
    status = run(sys.argv[1:])
    gc.freeze()  # or the garbage collector would walk all of torch's objects at exit
    sys.exit(status)
