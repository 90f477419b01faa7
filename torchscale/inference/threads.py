"""This module runs torch on one thread, and leaves the setting of other threads as it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread

import torch


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread within the context, and then restore the caller's setting.

    More threads slow small factorisations down, and make their round-off depend on the machine.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        # That also set the number which new threads begin with. Another thread can put it back
        # and leave ours alone.
        restoring = Thread(target=torch.set_num_threads, args=(threads,))
        restoring.start()
        restoring.join()
        yield
    finally:
        torch.set_num_threads(threads)
