"""This module defines the two errors that a call can raise, and helps to word their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """The data or the options cannot be used. The command exits with 2."""


class AnalysisError(RuntimeError):
    """The input was valid, but no result could be computed. The command exits with 1."""


def describe_unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """Write the message for a misspelt name, with the nearest match and all the choices."""
    choices = list(known)
    close = get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}"


def list_briefly(items: Iterable[str], most: int = 8, between: str = ", ") -> str:
    """Join the first ``most`` items, and add a count of the rest."""
    every = list(items)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return between.join(every[:most]) + rest


@contextmanager
def prefix_errors(place: str) -> Iterator[None]:
    """Put ``place`` in front of the message of any ``InputError`` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
