"""``torchscale example``."""

from typing import Annotated

import typer

from torchscale.cli.console import show
from torchscale.data.examples import example_names, example_path


def example(
    name: Annotated[
        str, typer.Argument(help=f"One of: {', '.join(example_names())}.")
    ] = "ising3d-binder",
) -> None:
    """Print an example table.

    Try: torchscale example | torchscale fit - --fix c2=0
    """
    show(example_path(name).read_text(encoding="utf-8").rstrip("\n"))
