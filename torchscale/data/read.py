"""From files to ScalingData."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.errors import InputError


def read(
    source: Any,
    *more_sources: Any,
    columns: Any = None,
    where: Any = None,
    average: bool = False,
    sizes: Any = None,
    t_range: Any = None,
    a_range: Any = None,
    covariance: Any = None,
) -> ScalingData:
    """Read whitespace tables ``L T A dA``, or ``T A dA`` with L in the file name."""
    if average:
        raise InputError("averaging raw samples is not supported yet")
    given = [*(source if isinstance(source, list) else [source]), *more_sources]
    paths = [
        path
        for item in map(Path, given)
        for path in (sorted(item.glob("*.dat")) if item.is_dir() else [item])
    ]
    table = np.concatenate([_read_file(path, _pairs(columns), _pairs(where)) for path in paths])
    L, T, A, dA = table.T
    provenance = Provenance(sources=tuple(map(str, paths)))
    errors = dA if covariance is None else None
    data = ScalingData(L, T, A, errors, covariance=covariance, provenance=provenance)
    return data.select(sizes=_range(sizes), t_range=_range(t_range), a_range=_range(a_range))


def _pairs(given: Any) -> dict[str, str]:
    if isinstance(given, Mapping):
        return {key: str(value) for key, value in given.items()}
    items = given.split(",") if isinstance(given, str) else given or []
    return dict(item.split("=") for item in items)


def _range(given: Any) -> Any:
    if isinstance(given, str):
        return tuple(float(end) if end else None for end in given.split(":"))
    return given


def _read_file(path: Path, columns: dict[str, str], where: dict[str, str]) -> np.ndarray:
    try:
        lines = path.read_text().replace("+-", "nan").replace(",", " ").splitlines()
        rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
        names = rows.pop(0) if rows[0][0][0].isalpha() else []
        table = np.array(rows, dtype=float)
        width = table.shape[1]
        roles = {4: "L T A dA", 5: "set L T A dA"}.get(width, "T A dA").split()
        index = {role: position for position, role in enumerate(roles)}
        for role, name in columns.items():
            index[role] = names.index(name) if name in names else int(name) - 1
        for name, value in where.items():
            table = table[table[:, index[name]] == float(value)]
        if "L" in index:
            size = table[:, index["L"]]
        else:
            size = np.full(len(table), float(re.findall(r"\d+", path.stem)[-1]))
        return np.column_stack([size, *(table[:, index[role]] for role in ("T", "A", "dA"))])
    except (OSError, ValueError, LookupError) as error:
        raise InputError(f"{path}: {error}") from None
