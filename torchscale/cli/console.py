"""This module prints plain text on the standard streams, whatever their encoding."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import TextIO

from torchscale.results.notation import make_printable
from torchscale.warnings import ScalingWarning


def say(message: str) -> None:
    """Print a message on standard error. If that fails, go on, so that the result is not lost."""
    with suppress(OSError):
        _write("\n".join(map(make_printable, message.split("\n"))), sys.stderr)


def say_warnings(warnings: Iterable[ScalingWarning]) -> None:
    """Print each warning on standard error, with its code."""
    for warning in warnings:
        say(f"warning ({warning.code}): {warning.message}")


def show(text: str) -> None:
    """Print a result on standard output."""
    _write(text, sys.stdout)


def _write(text: str, stream: TextIO | None) -> None:
    if stream is None:  # the command was started with it closed
        return
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
