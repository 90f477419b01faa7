"""This module speeds up the command's own process. A call from Python never uses it."""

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
def speed_up_imports() -> Iterator[None]:
    """Keep the garbage collector off while torch is imported, and exempt its objects afterwards.

    They are many and last until the end, so the collector would walk them again and again in vain.
    Exempting them also keeps their memory shared with forked workers.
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
