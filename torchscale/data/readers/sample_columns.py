"""This module finds the column, or the number in a path, that labels the disorder samples."""

import re

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.column import Column
from torchscale.data.readers.table import RawTable

_REALISATIONS = (
    r"(?:disorder|dis)?(?:reali[sz]ation|instance)|real|rlz|inst"
    r"|dis(?:order)?(?:sample|seed|config\w*|id|index)"
)
_SAMPLES = r"sample|samp|config(?:uration)?|conf|cfg|traj(?:ectory)?"  # these may count steps too
_SEEDS = r"(?:rng|random|sample|circuit|bond)?seed|circuit"
# The likeliest names come first.
_USUAL_NAMES = (_REALISATIONS, _SAMPLES, _SEEDS, "disorder")
_NUMBERED = r"(?:i|id|idx)?(?:{})(?:id|idx|index|no|nr|num|number)?"


def find_sample_columns(table: RawTable, taken: set[Column | None]) -> list[Column]:
    """Find the columns that are named as labels of samples, with the likeliest first."""
    free = [column for column in (*table.columns, *table.parameters) if column not in taken]
    candidates: list[Column] = []
    for names in _USUAL_NAMES:
        named = (column for column in free if _is_named(column.stem, names))
        candidates += [c for c in named if c not in candidates and _may_be_labels(table, c)]
    if len(candidates) > 1 and candidates[-1].stem == "disorder":
        # A strength of disorder takes fewer values than the seeds beside it.
        counts = [len(np.unique(column.labels)) for column in candidates]
        if counts[-1] > max(counts[:-1]):
            candidates.insert(0, candidates.pop())
    return candidates


def names_samples(name: str) -> bool:
    """Return whether a name is a usual one for labels of samples, and for no control parameter."""
    return _is_named(vocabulary.stem(name), _REALISATIONS, _SAMPLES, _SEEDS)


def has_other_meanings(column: Column) -> bool:
    """Return whether a column's name, like seed, is as usual for something other than samples."""
    return not _is_named(column.stem, _REALISATIONS, _SAMPLES)


def _is_named(stem: str, *patterns: str) -> bool:
    """Return whether a stem matches one of the patterns, perhaps with a word like "id" attached."""
    return re.fullmatch(_NUMBERED.format("|".join(patterns)), stem) is not None


def find_scanned_column(columns: list[Column]) -> Column | None:
    """Find the first column that is named as a control parameter, if it runs through a range."""
    varying = [column for column in columns if column.name != "t" and column.varies]
    named = [column for column in varying if column.stem in vocabulary.CONTROL]
    named += [column for column in varying if column.stem in vocabulary.LIKELY_CONTROL]
    if named and (named[0].recurs or named[0].is_scan() or named[0].is_counter):
        return named[0]
    return None


def _may_be_labels(table: RawTable, column: Column) -> bool:
    """Return whether a column with a usual name can label samples, by text or by whole numbers.

    A column "disorder" is the control parameter instead, if nothing else can be that.
    """
    if column.stated.origin and column.stem != "disorder":
        return True
    if not (column.is_whole or column.parsed.bad.any()):
        return False
    if column.stem != "disorder":
        return True
    others = [other for other in table.columns if other is not column]
    stated = (other for other in table.parameters if other is not column)
    return (
        bool(find_scanned_column(others))
        or any(other.stem in vocabulary.TEMPERATURE and other.name != "t" for other in others)
        or any(vocabulary.is_setting(other.name, are_whole=False) for other in stated)
    )
