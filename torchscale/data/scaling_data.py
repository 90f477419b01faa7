"""This module defines ``ScalingData``, the checked and immutable table that every fit works on."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance, as_blocks
from torchscale.data.row_places import RowPlaces
from torchscale.data.rows import (
    RANGES,
    Part,
    check_coverage,
    list_parts,
    mark_selected_rows,
    number_rows,
    parse_ranges,
    scans_h,
)
from torchscale.data.tensors import as_tensor, resolve_device
from torchscale.errors import InputError, describe_unknown_name
from torchscale.warnings import ScalingWarning

Range = tuple[float | None, float | None] | str  # the text is "LO:HI"


@dataclass(frozen=True)
class Provenance:
    """A Provenance records where a table came from and how it was read.

    Attributes:
        sources: Names of the files that were read.
        names: The user's names for L, T and A, for tables and axis labels.
        notes: How the input was understood, such as which column became what.
        warnings: What the reader left out. They become warnings of the result.
        places: The file and the line of each row, for messages. It is not saved.
        system_name: The user's name for what labels the systems.
        h_name: The user's name for the second variable.
    """

    sources: tuple[str, ...] = ()
    names: tuple[str, str, str] = ("L", "T", "A")
    notes: tuple[str, ...] = ()
    warnings: tuple[ScalingWarning, ...] = ()
    places: RowPlaces | None = field(default=None, compare=False, repr=False)
    system_name: str = "system"
    h_name: str = "h"


class ScalingData:
    """A ScalingData holds measurements A +- dA at sizes L and temperatures T, one in each row.

    Columns are copied to float64 tensors on the device of ``A``. Tensors keep their autograd
    graph, so gradients flow back to whatever produced ``A`` and ``dA``. Sizes need not share
    temperatures, and repeated (L, T) rows are independent measurements.

    >>> import torchscale as ts
    >>> ts.ScalingData([8, 8, 16, 16], [2.2, 2.3, 2.2, 2.3], [0.63, 0.60, 0.65, 0.58], 0.001)
    ScalingData(4 points, L = 8, 16)

    Args:
        L: System sizes, shape (N,). Positive, with at least two distinct values.
        T: Temperatures, or any other control parameter, shape (N,). With three sizes or more it
            may be constant, for a fit against L alone, and so it may if ``h`` varies. ``None``
            then stands for 0.
        A: The observable, shape (N,).
        dA: Standard errors of A, shape (N,) or one number. ``None`` has the noise learned.
        h: A second scaling variable, shape (N,), that is zero at the critical point: a field, the
            temperature of a quantum system, or the inverse of a bond dimension.
        observable: A label for each row. Rows with different labels are different quantities of
            one system. They are fitted jointly, with one critical point.
        system: A label for each row. Rows with different labels are different lattices, models
            or points of a critical line. Each has its own critical point, and they share the
            exponents.
        covariance: Covariance of A, in place of ``dA``: a matrix of shape (N, N), a list of square
            matrices for consecutive rows, or a ``BlockCovariance``.
        provenance: The sources, names and notes of the table. ``read`` sets it.

    Attributes:
        blocks: The covariance as its independent blocks, if one was given.
        observables: The distinct labels of the observables, sorted.
        systems: The distinct labels of the systems, sorted by value if they are all numbers.
        has_errors: Whether ``dA`` or a covariance was given.
        parts: Each observable of each system, system by system.
        scans_h: Whether some size was measured at several values of h.
    """

    _columns: dict[str, Tensor]
    _labels: dict[str, np.ndarray]  # the observable and the system of each part
    blocks: BlockCovariance | None
    has_errors: bool
    observables: tuple[str, ...]
    systems: tuple[str, ...]
    parts: tuple[Part, ...]
    provenance: Provenance
    scans_h: bool = False

    def __init__(
        self,
        L: Any,
        T: Any,
        A: Any,
        dA: Any = None,
        *,
        h: Any = None,
        observable: Any = None,
        system: Any = None,
        covariance: Any = None,
        provenance: Provenance | None = None,
    ) -> None:
        values = as_tensor("A", A)
        device = values.device
        T = torch.zeros_like(values) if T is None else T
        columns = {"L": as_tensor("L", L, device), "T": as_tensor("T", T, device), "A": values}
        if h is not None:
            columns["h"] = as_tensor("h", h, device)
        blocks = None
        if covariance is not None:
            if dA is not None:
                raise InputError("pass either dA or covariance: the covariance holds the errors")
            blocks = as_blocks(covariance, values.numel()).to(device)
            dA = blocks.diagonal().sqrt()
        errors = as_tensor("dA", 0.0 if dA is None else dA, device)
        columns["dA"] = errors.expand_as(values) if errors.ndim == 0 else errors
        observables, columns["observable"] = _index_labels(observable, values)
        systems, columns["system"] = _index_systems(system, values)
        _check_columns(columns)
        arrays = {name: column.detach().cpu().numpy() for name, column in columns.items()}
        index = number_rows(arrays["system"], arrays["observable"])
        row_observables = np.array(observables)[arrays["observable"]]
        row_systems = np.array(systems)[arrays["system"]]
        parts = list_parts(row_observables, row_systems, index)
        check_coverage(arrays, index, parts)
        columns["part"] = torch.as_tensor(index, device=device)
        first_rows = np.unique(index, return_index=True)[1]
        # __setattr__ refuses every assignment, so the attributes are written past it.
        vars(self).update(
            _columns=columns,
            blocks=blocks,
            has_errors=dA is not None,
            observables=observables,
            systems=systems,
            parts=parts,
            scans_h=scans_h(arrays, index),
            _labels={"observable": row_observables[first_rows], "system": row_systems[first_rows]},
            provenance=provenance or Provenance(),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("ScalingData is immutable; build a new one, or use select()")

    def __len__(self) -> int:
        return len(self._columns["L"])

    def __repr__(self) -> str:
        sizes = ", ".join(f"{size:g}" for size in self.sizes)
        systems = f" of {len(self.systems)} systems" if len(self.systems) > 1 else ""
        return f"ScalingData({len(self)} points{systems}, L = {sizes})"

    # Columns are handed out as copies, so that no caller can change the table in place.
    @property
    def L(self) -> Tensor:
        """Return the system sizes, of shape (N,)."""
        return self._columns["L"].clone()

    @property
    def T(self) -> Tensor:
        """Return the temperatures, of shape (N,)."""
        return self._columns["T"].clone()

    @property
    def h(self) -> Tensor | None:
        """Return the second scaling variable, of shape (N,), or ``None`` if there is none."""
        return self._columns["h"].clone() if "h" in self._columns else None

    @property
    def A(self) -> Tensor:
        """Return the measured values, of shape (N,)."""
        return self._columns["A"].clone()

    @property
    def dA(self) -> Tensor:
        """Return the standard errors, of shape (N,). They are zero if ``has_errors`` is false."""
        return self._columns["dA"].clone()

    @property
    def observable(self) -> Tensor:
        """Return each row's index into ``observables``, of shape (N,)."""
        return self._columns["observable"].clone()

    @property
    def system(self) -> Tensor:
        """Return each row's index into ``systems``, of shape (N,)."""
        return self._columns["system"].clone()

    @property
    def part(self) -> Tensor:
        """Return each row's index into ``parts``, of shape (N,)."""
        return self._columns["part"].clone()

    def label_parts(self, index: Tensor | np.ndarray | None = None) -> dict[str, Any]:
        """Return the keywords ``observable`` and ``system`` that label the rows of a new table.

        Args:
            index: For each row of the new table, its index into this table's ``parts``. By default
                the new table has the rows of this one.
        """
        numbers = torch.as_tensor(self._columns["part"] if index is None else index, device="cpu")
        return {role: labels[numbers.long().numpy()] for role, labels in self._labels.items()}

    @property
    def covariance(self) -> Tensor | None:
        """Return the covariance of A as a dense (N, N) matrix, or ``None`` if none was given.

        ``blocks`` holds the same covariance in far less memory.
        """
        return None if self.blocks is None else self.blocks.dense()

    @property
    def sizes(self) -> list[float]:
        """Return the distinct sizes, in ascending order."""
        return self._columns["L"].detach().unique().tolist()

    @property
    def device(self) -> torch.device:
        """Return the device that holds the columns."""
        return self._columns["A"].device

    def select(
        self,
        *,
        sizes: Range | None = None,
        t_range: Range | None = None,
        a_range: Range | None = None,
    ) -> "ScalingData":
        """Make a table of the rows that lie within some ranges.

        Args:
            sizes: The range of L, as ``(low, high)`` with ``None`` for an open end, or as
                ``"LO:HI"``. Both ends are included.
            t_range: The range of T, in the same form.
            a_range: The range of A, in the same form.
        """
        ranges = parse_ranges({"sizes": sizes, "t_range": t_range, "a_range": a_range})
        values = {role: self._columns[role].detach().cpu().numpy() for role in RANGES.values()}
        return self.subset(torch.from_numpy(mark_selected_rows(values, ranges)))

    def get_h(self, rows: Any) -> Tensor | None:
        """Return h at some rows, or ``None`` if the table has no h.

        Args:
            rows: A boolean mask of shape (N,), some indices, or a slice.
        """
        return self._columns["h"][rows].clone() if "h" in self._columns else None

    def mark_system(self, label: Any) -> Tensor:
        """Return a mask of shape (N,) that marks the rows of one system.

        Args:
            label: One of ``systems``, or a number that is written as one of them.
        """
        if str(label) not in self.systems:
            raise InputError(describe_unknown_name("system", label, self.systems))
        return self._columns["system"] == self.systems.index(str(label))

    def subset(self, rows: Tensor, provenance: Provenance | None = None) -> "ScalingData":
        """Make a table of some of the rows.

        Args:
            rows: A boolean mask of shape (N,), or a tensor of indices.
            provenance: The names and notes of the new table; by default those of this one.
        """
        return self._rebuild(rows.to(self.device), self.device, provenance)

    def to(self, device: str | torch.device) -> "ScalingData":
        """Return the table on another device.

        Args:
            device: A device that can compute in float64, such as ``"cpu"`` or ``"cuda"``.
        """
        return self._rebuild(slice(None), resolve_device(device))

    def detach(self) -> "ScalingData":
        """Return the table without its autograd graph."""
        with torch.no_grad():
            return self._rebuild(slice(None), self.device)

    def _rebuild(
        self, rows: Tensor | slice, device: torch.device, provenance: Provenance | None = None
    ) -> "ScalingData":
        """Make a table of some rows on a device. The constructor moves h to the device of A."""
        names = ("L", "T", "A", "dA", "part")
        L, T, A, dA, index = (self._columns[name][rows].to(device) for name in names)
        covariance = None if self.blocks is None else self.blocks.select(rows)
        return ScalingData(
            L,
            T,
            A,
            dA if self.has_errors and covariance is None else None,
            h=self.get_h(rows),
            covariance=covariance,
            provenance=provenance or self.provenance,
            **self.label_parts(index),
        )


def _index_labels(row_labels: Any, like: Tensor) -> tuple[tuple[str, ...], Tensor]:
    """Return the distinct labels, sorted so that row order does not matter, and each row's index.

    Without labels, all rows get the label "". The index is on the device of the column ``like``.
    """
    if row_labels is None:
        return ("",), torch.zeros_like(like, dtype=torch.long)
    if isinstance(row_labels, Tensor):
        row_labels = row_labels.tolist()
    labels, index = np.unique(np.asarray(row_labels).astype(str), return_inverse=True)
    return tuple(labels.tolist()), torch.as_tensor(index, device=like.device)


def _index_systems(system: Any, like: Tensor) -> tuple[tuple[str, ...], Tensor]:
    """Return the distinct labels of the systems, and each row's index into them.

    The labels may be the values of a parameter, and are then sorted as numbers.
    """
    if isinstance(system, Tensor):
        # NumPy writes a float32 with its own few digits, but tolist() would add spurious ones.
        system = system.detach().cpu().numpy()
    labels, index = _index_labels(system, like)
    if len(labels) > 1 and "" in labels:
        raise InputError(f"system must have a label, but system[{int(index.argmin())}] is empty")
    if (numbers := read_as_numbers(labels)) is None:
        return labels, index
    order = np.argsort(numbers, kind="stable")
    return tuple(labels[position] for position in order), index.new_tensor(order.argsort())[index]


def read_as_numbers(labels: tuple[str, ...]) -> list[float] | None:
    """Return the values of some labels if they are all finite numbers, and otherwise ``None``."""
    try:
        numbers = [float(label) for label in labels]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _check_columns(columns: dict[str, Tensor]) -> None:
    """Refuse columns of unequal shapes, values that are not finite, L <= 0 and dA < 0."""
    shapes = {name: tuple(column.shape) for name, column in columns.items()}
    if len(set(shapes.values())) > 1 or columns["A"].ndim != 1:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"columns must be one-dimensional and equally long, but have shapes {listing}; "
            "torchscale.read takes the layout L[n], T[m], A[n, m]"
        )
    faults = [(name, ~column.isfinite(), "be finite") for name, column in columns.items()]
    faults += [
        ("L", columns["L"] <= 0, "be positive"),
        ("dA", columns["dA"] < 0, "not be negative"),
    ]
    for name, bad, rule in faults:
        if bad.any():
            row = int(bad.nonzero()[0])
            raise InputError(f"{name} must {rule}, but {name}[{row}] is {columns[name][row]:g}")
