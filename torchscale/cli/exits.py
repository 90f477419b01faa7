"""This module turns each way in which a command can end into one message and an exit status."""

import os
import sys
from collections.abc import Callable

from torchscale.cli.console import say
from torchscale.errors import AnalysisError, InputError

FAILED, BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 2, 130, 141


def exit_status(action: Callable[[], object]) -> int:
    """Run a command, print any error, and return the exit status.

    With TORCHSCALE_TRACEBACK=1 in the environment, an unexpected error is raised instead.
    """
    try:
        status = _catch_exit(action)
        _flush()  # at exit, it would be too late to handle a closed pipe or a full disk
    except BrokenPipeError:
        _discard_output()
        return CLOSED_PIPE
    except KeyboardInterrupt:
        return INTERRUPTED
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except AnalysisError as error:
        return _fail(str(error), FAILED)
    except MemoryError:
        return _fail("out of memory; select fewer rows, or ask for fewer draws", FAILED)
    except OSError as error:
        _flush_or_discard()
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}", FAILED)
    except Exception as error:
        if os.environ.get("TORCHSCALE_TRACEBACK"):
            raise
        hint = "set TORCHSCALE_TRACEBACK=1 to see where"
        return _fail(f"unexpected {type(error).__name__}: {error} ({hint})", FAILED)
    return status


def _catch_exit(action: Callable[[], object]) -> int:
    """Run a command, and return the status with which it tried to exit."""
    try:
        action()
    except SystemExit as leaving:
        # Typer turns a closed pipe into status 1, which would say that the analysis failed.
        if isinstance(leaving.__context__, BrokenPipeError):
            raise leaving.__context__ from None
        if isinstance(leaving.code, int):
            return leaving.code
        if leaving.code is not None:
            return FAILED
    return 0


def _fail(message: str, status: int) -> int:
    say(f"error: {message}")
    return status


def _flush() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()


def _flush_or_discard() -> None:
    try:
        _flush()
    except OSError:
        _discard_output()


def _discard_output() -> None:
    """Send standard output to the null device, or Python's last flush at exit would fail too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
