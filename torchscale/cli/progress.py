"""This module shows a progress bar on standard error, if that is a terminal."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# It is called with the name of the stage, and with the finished share of it if that is known.
Report = Callable[[str, float | None], None]

_REDRAW_SECONDS = 0.1


@contextmanager
def display_progress(quiet: bool = False) -> Iterator[Report]:
    """Give a function that updates the bar. The bar starts no thread, and is erased at the end."""
    if quiet or sys.stderr is None or not sys.stderr.isatty():
        yield lambda stage, share: None
        return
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
        last_drawn = -math.inf

        def report(stage: str, share: float | None) -> None:
            nonlocal last_drawn
            if time.monotonic() - last_drawn < _REDRAW_SECONDS:
                return
            last_drawn = time.monotonic()
            bar.tasks[0].total = None if share is None else 1.0  # update() cannot unset it
            percent = "" if share is None else f"{share:.0%}"
            # A task that reaches its total would stop its clock.
            done = min(share or 0.0, 0.999)
            bar.update(task, description=stage, completed=done, percent=percent, refresh=True)

        yield report
