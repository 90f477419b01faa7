"""This module names the files that torchscale writes, so that it never reads them as input."""

import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

RESULT_FILE = "result.torchscale"
# This file lists those that were made from the result. No others are ever replaced or removed.
CONTENTS_FILE = "contents.torchscale"
STUDY_TABLE, STUDY_FITS = "study.csv", "fits"


def list_derived_files(folder: Path) -> list[str]:
    """Name the files that were made from the result in a folder.

    A line counts only if it is a plain name with one of our extensions. So an edited list cannot
    make us delete a file in another folder.
    """
    path = folder / CONTENTS_FILE
    lines = path.read_text("utf-8", errors="replace").splitlines() if path.is_file() else []
    return [line for line in lines if re.fullmatch(r"\w[\w-]*\.(png|pdf|csv|tex|json|html)", line)]


def find_own_files(paths: Iterable[Path]) -> list[Path]:
    """Pick out the files that a fit or a study wrote."""

    @cache
    def list_names(folder: Path) -> set[str]:
        try:
            names = {RESULT_FILE, CONTENTS_FILE, *list_derived_files(folder)}
            if (folder / STUDY_FITS).is_dir():
                names.add(STUDY_TABLE)
            return names
        except (OSError, ValueError):  # the reader will report the unreadable folder
            return set()

    def is_a_studys_fit(path: Path) -> bool:
        return path.parent.name == STUDY_FITS and bool(
            re.fullmatch(r"[0-9a-f]{32}\.json", path.name)
        )

    return [path for path in paths if path.name in list_names(path.parent) or is_a_studys_fit(path)]
