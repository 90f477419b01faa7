"""This module keeps the finished fits of a study on disk, as one JSON file each."""

import hashlib
import json
import os
import uuid
from pathlib import Path

import torchscale
from torchscale.errors import AnalysisError, InputError
from torchscale.own_files import STUDY_FITS
from torchscale.studies.entries import Labels
from torchscale.studies.task import Outcome

FORMAT = 1


class Store:
    """A Store is the folder ``fits`` inside a study's folder. Making a Store makes that folder."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.folder = Path(out).expanduser() / STUDY_FITS
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {self.folder}: {error.strerror}") from None

    def load(self, key: str) -> Outcome | None:
        """Return the saved outcome, or ``None`` if it is missing, damaged, or in another format."""
        try:
            saved = json.loads((self.folder / f"{key}.json").read_bytes())
            is_intact = saved["checksum"] == _compute_checksum(saved["outcome"])
            if is_intact and saved["format"] == FORMAT and saved["key"] == key:
                return saved["outcome"]
            return None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def save(self, key: str, labels: Labels, outcome: Outcome) -> None:
        """Save an outcome. It is written to another file and renamed, so nobody sees half of it."""
        saved = {
            "format": FORMAT,
            "key": key,
            "torchscale": torchscale.__version__,
            "labels": labels,
            "checksum": _compute_checksum(outcome),
            "outcome": outcome,
        }
        partial = self.folder / f".{uuid.uuid4().hex}.partial"
        try:
            with partial.open("w", encoding="utf-8") as file:
                json.dump(saved, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.folder / f"{key}.json")
        except OSError as error:
            raise AnalysisError(f"cannot save a fit in {self.folder}: {error.strerror}") from None
        finally:
            partial.unlink(missing_ok=True)


def _compute_checksum(outcome: Outcome) -> str:
    return hashlib.sha256(json.dumps(outcome).encode()).hexdigest()
