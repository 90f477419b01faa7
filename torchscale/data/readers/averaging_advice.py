"""This module advises the command ``measure`` to users who average disorder samples in ``read``.

``--average`` loses the correlation between points that share their samples. The note gives the
whole command that keeps it.
"""

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchscale.data.formulas import NAME
from torchscale.data.readers.advice import UnclearError
from torchscale.data.readers.extract import Extract
from torchscale.data.readers.paths import split_source
from torchscale.data.readers.read_options import ReadOptions, as_flags
from torchscale.data.readers.sample_columns import find_sample_columns

_NUMBER = r"(?<!\.h)-?\d+(?:\.\d+)?"  # but not the 5 of .h5
# These names have a meaning of their own in the formulas of ``measure``.
_RESERVED = ("l", "t", "a", "da", "set", "v", "beta", "pi", "sample")


def advise_measure(extracts: Sequence[Extract], options: ReadOptions) -> list[str]:
    """Return a note with the command, if the rows that were averaged have labels of samples."""
    table, roles = extracts[0].table, extracts[0].layout.roles
    if "A" not in roles or "set" in roles:
        return []
    taken = {table[number] for assignment in roles.values() for number in assignment.columns}
    labels = find_sample_columns(table, {*taken})
    if not labels:
        return []
    formula, series, is_ratio = _write_average(extracts[0])
    axes = {role: roles[role].decision.value if role in roles else "none" for role in ("L", "T")}
    columns = axes | {"sample": table.spell_column(labels[0])} | series
    form = {key: getattr(options, key) for key in ("separator", "decimal", "encoding")}
    if options.header is not None:
        form["header"] = ",".join(map(str, options.header)) or "none"
    selection = options.selection
    keywords = {
        "observables": f"A={formula}",
        "columns": ",".join(f"{role}={column}" for role, column in columns.items()),
        **{key: value for key, value in form.items() if value},
        **{key: value for key, value in selection.items() if key not in ("average", "a_range")},
        "out": "table.npz",
    }
    ratio = ", and averages each sample's ratio, not its two parts" if is_ratio else ""
    return [
        f"if {labels[0].title} labels disorder samples, --average loses the correlation between "
        f"points that share them{ratio}. measure keeps the correlations: torchscale measure "
        f"{_name_sources(extracts)} {as_flags(keywords)}"
    ]


@contextmanager
def add_measure_advice_to_errors(
    extracts: Sequence[Extract], options: ReadOptions
) -> Iterator[None]:
    """Add the note to a refusal, since a few samples that differ look like several experiments."""
    try:
        yield
    except UnclearError as error:
        notes = advise_measure(extracts, options) if options.raw else []
        if not notes:
            raise
        # A full stop follows, and must not touch the command, which people will copy.
        cause = f"{error}; {notes[0]} is the command for that"
        raise UnclearError(cause, error.choices, error.otherwise) from None


def _write_average(extract: Extract) -> tuple[str, dict[str, str], bool]:
    """Write A as a formula of ``measure`` that averages over the samples.

    Returns:
        The formula; the column of each series that had to get a new name; and whether A is a ratio,
        whose two parts are then averaged separately.
    """
    table, roles = extract.table, extract.layout.roles
    value = roles["A"]
    axes = {roles[role].column for role in ("L", "T") if role in roles}
    inputs = value.inputs if value.formula else {value.name: value.column}
    measured = [name for name, number in inputs.items() if number not in axes]
    names, series = {}, {}
    for name, number in inputs.items():
        if number in axes:
            names[name] = "L" if number == roles["L"].column else "T"
        elif name.isidentifier() and name.lower() not in _RESERVED:
            names[name] = name
        else:
            names[name] = f"x{number}"
            series[f"x{number}"] = table.spell_column(table[number])
    if not value.formula:
        return f"[{names[value.name]}]", series, False
    is_ratio = len(measured) > 1 and value.formula.divides_by(measured)
    if is_ratio:
        names |= {name: f"[{names[name]}]" for name in measured}
    # Whole numbers and names are matched too, so that no name is found inside them.
    known = (rf"{re.escape(name)}(?![\w.])" for name in sorted(names, key=len, reverse=True))
    words = "|".join([*known, NAME, r"[\d.]+(?:[eE][+-]?\d+)?"])
    text = re.sub(words, lambda match: names.get(match[0], match[0]), value.formula.text)
    if not is_ratio:
        text = f"[{text}]"
    return text, series, is_ratio


def _name_sources(extracts: Sequence[Extract]) -> str:
    """Name a few files, or else patterns for many. Objects from Python get the word FILE."""
    files = list(dict.fromkeys(split_source(extract.table.source)[0] for extract in extracts))
    if not all(map(os.path.isfile, files)):
        return "FILE"
    if len(files) <= 3:
        return shlex.join(files)
    folder = Path(*os.path.commonprefix([Path(file).parts[:-1] for file in files]))
    inside = (str(Path(*Path(file).parts[len(folder.parts) :])) for file in files)
    patterns = dict.fromkeys(str(folder / re.sub(_NUMBER, "*", name)) for name in inside)
    return shlex.join(patterns) if len(patterns) <= 3 else "FILES"
