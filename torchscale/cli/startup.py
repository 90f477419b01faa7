"""Preparing the command's own process for speed."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_LARGE_BLOCK = 30 * 2**20  # bytes; glibc adapts to blocks of up to 32 MiB


def keep_freed_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones for reuse.

    It would otherwise hand a fit's matrices back to the system after every gradient.
    """
    bytes(_LARGE_BLOCK)


@contextmanager
def quick_imports() -> Iterator[None]:
    """Importing torch makes many lasting objects, which the collector would walk again and again.

    Freezing them also keeps their pages shared with forked workers.
    """
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
