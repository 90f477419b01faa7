"""This module writes the folder of a saved result.

The result and the files derived from it, such as figures, are replaced as a whole. A list of
contents in the folder names the derived files, so that nobody else's files are touched.
"""

import os
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from torchscale.errors import InputError
from torchscale.own_files import CONTENTS_FILE, RESULT_FILE, list_derived_files

_CONTENTS_TITLE = "# torchscale wrote these files, and replaces or removes them with the result."
_STAGING_PREFIX = ".torchscale-"
# While files are being swapped, the list of contents names both the earlier and the new ones.
_INTERIM_CONTENTS = "both"


def check_folder(folder: Path, names: Collection[str] = ()) -> None:
    """Refuse a folder in which files of these names cannot be written. It creates nothing."""
    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if _exists(p))
        if not nearest.is_dir():
            raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
        Path(tempfile.mkdtemp(prefix=_STAGING_PREFIX, dir=nearest)).rmdir()
        ours = {RESULT_FILE, CONTENTS_FILE, *list_derived_files(folder)}
        for name in (RESULT_FILE, CONTENTS_FILE, *names):
            path = folder / name
            if path.is_dir() or (name not in ours and _exists(path)):
                raise InputError(
                    f"{path} is in the way, and torchscale did not write it; move it, or choose "
                    "another folder"
                )
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def replace_contents(folder: Path, result: bytes, derived: Mapping[str, bytes] | None) -> None:
    """Put a result, and the files made from it, in the place of the earlier ones.

    Everything reaches the disk before anything is replaced. With ``derived=None``, the earlier
    files stay if the result is the same, and go if it is not.
    """
    check_folder(folder, derived or ())
    saved = folder / RESULT_FILE
    if derived is None and saved.is_file() and saved.read_bytes() == result:
        return
    derived = derived or {}
    folder.mkdir(parents=True, exist_ok=True)
    earlier = list_derived_files(folder)
    with tempfile.TemporaryDirectory(prefix=_STAGING_PREFIX, dir=folder) as temporary:
        staging = Path(temporary)
        lists = {
            _INTERIM_CONTENTS: _encode_contents([*earlier, *derived]),
            CONTENTS_FILE: _encode_contents(derived),
        }
        for name, content in {RESULT_FILE: result, **derived, **lists}.items():
            _write_durably(staging / name, content, folder / name)
        with _defer_signals():
            _swap_in(folder, staging, earlier, derived)
            _sync_folder(folder)


def _swap_in(folder: Path, staging: Path, earlier: list[str], derived: Collection[str]) -> None:
    """Move the ``earlier`` files out of the folder, and then the staged ones into it.

    In this order, no figure ever lies beside a result that it was not made from. If the result
    cannot be replaced, the earlier files are moved back.
    """
    if derived:
        (staging / _INTERIM_CONTENTS).replace(folder / CONTENTS_FILE)
    moved = []
    try:
        for name in earlier:
            if (folder / name).is_file():
                (folder / name).replace(staging / f"earlier-{name}")
                moved.append(name)
        (staging / RESULT_FILE).replace(folder / RESULT_FILE)
    except BaseException:
        for name in moved:
            (staging / f"earlier-{name}").replace(folder / name)
        raise
    for name in derived:
        (staging / name).replace(folder / name)
    if derived:
        (staging / CONTENTS_FILE).replace(folder / CONTENTS_FILE)
    else:
        (folder / CONTENTS_FILE).unlink(missing_ok=True)


def _exists(path: Path) -> bool:
    """Return whether anything has this path, even a link that leads nowhere."""
    return path.is_symlink() or path.exists()


def _encode_contents(names: Collection[str]) -> bytes:
    """Return the bytes of a list of contents that names these files."""
    return "".join(f"{line}\n" for line in (_CONTENTS_TITLE, *sorted(set(names)))).encode()


def _write_durably(path: Path, content: bytes, destination: Path) -> None:
    """Write a staged file through to the disk. An error names the file's ``destination``."""
    try:
        with path.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        reason = f"{error.strerror or error}; nothing in the folder was changed"
        raise OSError(error.errno, reason, str(destination)) from None


def _sync_folder(folder: Path) -> None:
    """Make the renames within a folder reach the disk."""
    with suppress(OSError):  # Not every system can open a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _defer_signals() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM wait until the block has ended."""
    caught: list[int] = []
    earlier_handlers = {}
    # Only the main thread gets signals, and only it may set their handlers.
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            # A handler that was not set from Python reads as None, and could not be put back.
            if signal.getsignal(number) is not None:
                earlier_handlers[number] = signal.signal(number, lambda n, frame: caught.append(n))
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
