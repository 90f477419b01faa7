"""Which column, or which number in a path, labels the disorder samples."""

import re

import numpy as np

from torchscale.data.readers import vocabulary
from torchscale.data.readers.table import Column, RawTable

# The likeliest names come first. Those of the second kind often count the steps of a run.
_USUAL_NAMES = (
    r"(?:disorder|dis)?(?:reali[sz]ation|instance)|real|rlz|inst"
    r"|dis(?:order)?(?:sample|seed|config\w*|id|index)",
    r"sample|samp|config(?:uration)?|conf|cfg|traj(?:ectory)?",
    r"(?:rng|random|sample|circuit|bond)?seed|circuit",
    r"disorder",
)
_NUMBERED = r"(?:i|id|idx)?(?:{})(?:id|idx|index|no|nr|num|number)?"


def find_sample_columns(table: RawTable, taken: set[Column | None]) -> list[Column]:
    """Find the columns that are named as labels of samples, with the likeliest first."""
    free = [column for column in (*table.columns, *table.parameters) if column not in taken]
    found: list[Column] = []
    for names in _USUAL_NAMES:
        pattern = re.compile(_NUMBERED.format(names))
        named = (column for column in free if pattern.fullmatch(column.stem))
        found += [c for c in named if c not in found and _may_be_labels(table, c)]
    if len(found) > 1 and found[-1].stem == "disorder":
        # A strength of disorder takes fewer values than the seeds beside it.
        counts = [len(np.unique(column.labels)) for column in found]
        if counts[-1] > max(counts[:-1]):
            found.insert(0, found.pop())
    return found


def names_samples(name: str) -> bool:
    """Tell whether a name is a usual one for labels of samples, and for no control parameter."""
    return bool(re.fullmatch(_NUMBERED.format("|".join(_USUAL_NAMES[:-1])), vocabulary.stem(name)))


def has_other_meanings(column: Column) -> bool:
    """Tell whether a column's name, like seed, is as usual for something other than samples."""
    return not re.fullmatch(_NUMBERED.format("|".join(_USUAL_NAMES[:2])), column.stem)


def find_scanned_column(columns: list[Column]) -> Column | None:
    """Find the first column that is named as a control parameter, if it runs through a range."""
    varying = [column for column in columns if column.name != "t" and column.varies]
    named = [column for column in varying if column.stem in vocabulary.CONTROL]
    named += [column for column in varying if column.stem in vocabulary.LIKELY_CONTROL]
    return next((c for c in named[:1] if c.recurs or c.is_scan() or c.is_counter), None)


def _may_be_labels(table: RawTable, column: Column) -> bool:
    """Labels are text or whole numbers. "disorder" is the control parameter if nothing else is."""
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
