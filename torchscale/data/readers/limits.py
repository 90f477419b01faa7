"""This module limits how much one source may hold, so that a wrong file fails quickly."""

from torchscale.errors import InputError

# Each limit holds for one source, and lies far above real use.
LIMITS = {
    "bytes": 256 * 2**20,
    "rows": 5_000_000,
    "columns": 2_000,
    "cells": 30_000_000,
    "numbers": 50_000_000,  # in arrays and in plain numeric text, which take 8 bytes each
    "bytes_of_JSON": 64 * 2**20,
    "levels_of_nesting": 32,
}


def check_limits(source: str, **counts: int) -> None:
    """Refuse a source that exceeds a limit. Each keyword is a key of ``LIMITS``."""
    for unit, count in counts.items():
        if count > LIMITS[unit]:
            unpacked = ", unpacked" if unit == "bytes" else ""
            raise InputError(
                f"{source}: too large: the limit is {LIMITS[unit]:,} {unit.replace('_', ' ')}"
                f"{unpacked}. Keep only the rows and columns that the fit needs"
            )
