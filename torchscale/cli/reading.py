"""This module declares the flags that say how to read, for every command that takes data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchscale.cli.console import say
from torchscale.cli.startup import speed_up_imports
from torchscale.warnings import ScalingWarning

if TYPE_CHECKING:
    from torchscale.data.scaling_data import ScalingData


def declare_option(metavar: str, text: str) -> Any:
    """Declare a flag with a value. ``text`` must state its default, since Typer sees ``None``."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


def declare_switch(names: str, text: str) -> Any:
    """Declare a flag without a value."""
    return typer.Option(names, help=text, show_default=False)


Files = Annotated[
    list[str] | None,
    typer.Argument(metavar="FILE", help="Tables or folders; - is standard input."),
]
_Text, _Texts = str | None, list[str] | None
_COLUMNS = (
    "Names, 1-based numbers or formulas such as m4/m2^2; also h, successes, trials, set, system."
)
# There is one flag for each keyword of read.
READING_FLAGS: dict[str, Any] = {
    "columns": Annotated[_Texts, declare_option("L=..,T=..,A=..,dA=..", _COLUMNS)],
    "where": Annotated[
        _Texts, declare_option("NAME=V", "Keep the rows with this value. Repeatable.")
    ],
    "sizes": Annotated[_Text, declare_option("LO:HI", "The range of L; an end may be empty.")],
    "t_range": Annotated[_Text, declare_option("LO:HI", "The range of T.")],
    "a_range": Annotated[_Text, declare_option("LO:HI", "The range of A.")],
    "average": Annotated[
        bool | None,
        declare_switch("--average/--no-average", "Rows are raw samples, to be averaged."),
    ],
    "covariance": Annotated[
        _Text, declare_option("FILE", "The covariance of A, as text or .npy, for dA.")
    ],
    "name_pattern": Annotated[
        _Text, declare_option("PATTERN", "Parameters in paths: '{L}/raw/T{T}.txt'.")
    ],
    "block_sizes": Annotated[
        _Text, declare_option("L1,L2,..", "The size of each block of rows, in order.")
    ],
    "separator": Annotated[
        _Text, declare_option("NAME", "comma, tab, semicolon, blank, or a character.")
    ],
    "decimal": Annotated[_Text, declare_option("point|comma", "The decimal mark.")],
    "header": Annotated[
        _Text, declare_option("N,..|none", "The line or lines of the header, from 1.")
    ],
    "skip": Annotated[_Text, declare_option("N", "Lines to pass over at the top of each file.")],
    "encoding": Annotated[_Text, declare_option("NAME", "That of text files, such as cp1252.")],
    "axes": Annotated[_Text, declare_option("L,T|T,L", "The order of the axes of a square grid.")],
}


def read_data(files: Sequence[str], keywords: Mapping[str, Any], quiet: bool) -> ScalingData:
    """Read the files, and print how they were read. The warnings are left to the caller."""
    with speed_up_imports():
        from torchscale.data.read import read

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScalingWarning)
        data = read(list(files), **keywords)
    if not quiet:
        for note in data.provenance.notes:
            say(note)
    return data
