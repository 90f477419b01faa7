"""This module is the command ``torchscale example``."""

import sys
from typing import Annotated

import typer

from torchscale.cli.console import show
from torchscale.data.examples import example_path, list_example_names
from torchscale.errors import InputError


def example(
    name: Annotated[
        str, typer.Argument(help=f"One of: {', '.join(list_example_names())}.")
    ] = "ising3d-binder",
) -> None:
    """Print an example table."""
    path = example_path(name)
    if path.suffix == ".dat":
        show(path.read_text(encoding="utf-8").rstrip("\n"))
    elif sys.stdout.isatty():
        raise InputError(f"{name} is a binary table; pipe it to a command, or to {path.name}")
    else:
        sys.stdout.buffer.write(path.read_bytes())
