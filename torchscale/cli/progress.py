"""Progress on standard error. It starts no thread, since chains are forked only from one."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torchscale.cli.console import say

# Called with what is being done, and the finished share of it where that is known.
Report = Callable[[str, float | None], None]

_REDRAW_SECONDS, _LINE_SECONDS = 0.1, 5.0


@contextmanager
def progress_display(quiet: bool = False) -> Iterator[Report]:
    """A bar on a terminal, which leaves no trace; elsewhere a plain line every few seconds."""
    if quiet or sys.stderr is None:
        yield lambda stage, share: None
    elif sys.stderr.isatty():
        with _bar() as report:
            yield _throttled(report, _REDRAW_SECONDS, -math.inf)
    else:
        yield _throttled(_line, _LINE_SECONDS, time.monotonic())


def _throttled(report: Report, seconds: float, last: float) -> Report:
    def throttled(stage: str, share: float | None) -> None:
        nonlocal last
        if time.monotonic() - last >= seconds:
            last = time.monotonic()
            report(stage, share)

    return throttled


def _line(stage: str, share: float | None) -> None:
    say(f"{stage}..." if share is None else f"{stage}: {share:.0%}")


@contextmanager
def _bar() -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    with Progress(
        TimeElapsedColumn(),
        BarColumn(),
        TextColumn("{task.fields[percent]}"),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("Starting", total=None, percent="")

        def report(stage: str, share: float | None) -> None:
            bar.tasks[0].total = None if share is None else 1.0  # update() cannot unset it
            percent = "" if share is None else f"{share:.0%}"
            # A task that reaches its total would stop its clock.
            done = min(share or 0.0, 0.999)
            bar.update(task, description=stage, completed=done, percent=percent, refresh=True)

        yield report
