"""The validated, immutable table that everything else works on."""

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
    codes,
    list_parts,
    mark_selected_rows,
    parse_ranges,
    scans_h,
)
from torchscale.data.tensors import as_tensor, resolve_device
from torchscale.errors import InputError, unknown_name
from torchscale.warnings import ScalingWarning

Range = tuple[float | None, float | None] | str  # the text is "LO:HI"


@dataclass(frozen=True)
class Provenance:
    """Where a table came from.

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
    """Measurements A +- dA at sizes L and temperatures T, one row for each point.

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
        provenance: Set by ``read``.

    Attributes:
        blocks: The covariance as its independent blocks, if one was given.
        observables: The distinct labels of the observables, sorted.
        systems: Those of the systems. Labels that are all numbers are sorted by their values.
        parts: Each observable of each system, system by system.
        scans_h: Whether some size was measured at several values of h.
    """

    _columns: dict[str, Tensor]
    _labels: dict[str, np.ndarray]  # of each part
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
        plain = {name: column.detach().cpu().numpy() for name, column in columns.items()}
        index = codes(plain["system"], plain["observable"])
        labels = np.array(observables)[plain["observable"]], np.array(systems)[plain["system"]]
        parts = list_parts(*labels, index)
        check_coverage(plain, index, parts)
        columns["part"] = torch.as_tensor(index, device=device)
        first = np.unique(index, return_index=True)[1]
        vars(self).update(
            _columns=columns,
            blocks=blocks,
            has_errors=dA is not None,
            observables=observables,
            systems=systems,
            parts=parts,
            scans_h=scans_h(plain, index),
            _labels={"observable": labels[0][first], "system": labels[1][first]},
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
        """System sizes, shape (N,)."""
        return self._columns["L"].clone()

    @property
    def T(self) -> Tensor:
        """Temperatures, shape (N,)."""
        return self._columns["T"].clone()

    @property
    def h(self) -> Tensor | None:
        """The second scaling variable, shape (N,), if the table has one."""
        return self._columns["h"].clone() if "h" in self._columns else None

    @property
    def A(self) -> Tensor:
        """Measured values, shape (N,)."""
        return self._columns["A"].clone()

    @property
    def dA(self) -> Tensor:
        """Standard errors, shape (N,); zeros when ``has_errors`` is false."""
        return self._columns["dA"].clone()

    @property
    def observable(self) -> Tensor:
        """Each row's index into ``observables``, shape (N,)."""
        return self._columns["observable"].clone()

    @property
    def system(self) -> Tensor:
        """Each row's index into ``systems``, shape (N,)."""
        return self._columns["system"].clone()

    @property
    def part(self) -> Tensor:
        """Each row's index into ``parts``, shape (N,)."""
        return self._columns["part"].clone()

    def label_parts(self, index: Tensor | np.ndarray | None = None) -> dict[str, Any]:
        """Give ``observable`` and ``system`` for a new table, whose rows have these parts.

        The default is the parts of this table's own rows.
        """
        numbers = torch.as_tensor(self._columns["part"] if index is None else index, device="cpu")
        return {role: labels[numbers.long().numpy()] for role, labels in self._labels.items()}

    @property
    def covariance(self) -> Tensor | None:
        """The covariance of A as a dense matrix, if one was given; ``blocks`` is far smaller."""
        return None if self.blocks is None else self.blocks.dense()

    @property
    def sizes(self) -> list[float]:
        """The distinct sizes, in ascending order."""
        return self._columns["L"].detach().unique().tolist()

    @property
    def device(self) -> torch.device:
        """Where the columns live."""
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
        """Give h at the rows that a mask or some indices pick, if the table has an h."""
        return self._columns["h"][rows].clone() if "h" in self._columns else None

    def mark_system(self, label: Any) -> Tensor:
        """Mark the rows of one system."""
        if str(label) not in self.systems:
            raise InputError(unknown_name("system", label, self.systems))
        return self._columns["system"] == self.systems.index(str(label))

    def subset(self, rows: Tensor, provenance: Provenance | None = None) -> "ScalingData":
        """Make a table of some of the rows.

        Args:
            rows: A boolean mask of shape (N,), or a tensor of indices.
            provenance: The names and notes of the new table; by default those of this one.
        """
        return self._rebuild(rows.to(self.device), self.device, provenance)

    def to(self, device: str | torch.device) -> "ScalingData":
        """The same table on another device."""
        return self._rebuild(slice(None), resolve_device(device))

    def detach(self) -> "ScalingData":
        """The same table without its autograd graph."""
        with torch.no_grad():
            return self._rebuild(slice(None), self.device)

    def _rebuild(
        self, rows: Tensor | slice, device: torch.device, provenance: Provenance | None = None
    ) -> "ScalingData":
        names = ("L", "T", "A", "dA", "part")
        L, T, A, dA, index = (self._columns[name][rows].to(device) for name in names)
        covariance = None if self.blocks is None else self.blocks.select(rows)
        return ScalingData(
            L,
            T,
            A,
            dA if self.has_errors and covariance is None else None,
            h=self._columns["h"][rows].to(device) if "h" in self._columns else None,
            covariance=covariance,
            provenance=provenance or self.provenance,
            **self.label_parts(index),
        )


def _index_labels(observable: Any, like: Tensor) -> tuple[tuple[str, ...], Tensor]:
    """The distinct labels, sorted so that row order does not matter, and each row's index."""
    if observable is None:
        return ("",), torch.zeros_like(like, dtype=torch.long)
    if isinstance(observable, Tensor):
        observable = observable.tolist()
    labels, index = np.unique(np.asarray(observable).astype(str), return_inverse=True)
    return tuple(labels.tolist()), torch.as_tensor(index, device=like.device)


def _index_systems(system: Any, like: Tensor) -> tuple[tuple[str, ...], Tensor]:
    """Do the same for the systems, whose labels may be the values of a parameter."""
    if isinstance(system, Tensor):
        system = system.detach().cpu().numpy()  # which writes a float32 with its own few digits
    labels, index = _index_labels(system, like)
    if len(labels) > 1 and "" in labels:
        raise InputError(f"system must have a label, but system[{int(index.argmin())}] is empty")
    if (numbers := read_as_numbers(labels)) is None:
        return labels, index
    order = np.argsort(numbers, kind="stable")
    return tuple(labels[at] for at in order), index.new_tensor(order.argsort())[index]


def read_as_numbers(labels: tuple[str, ...]) -> list[float] | None:
    """Give the values of some labels, if they are all finite numbers."""
    try:
        numbers = [float(label) for label in labels]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _check_columns(columns: dict[str, Tensor]) -> None:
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
