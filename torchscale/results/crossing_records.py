"""This module defines the records that ``crossings`` returns, and their tables."""

import json
from dataclasses import dataclass
from typing import Any

from torchscale.fitting.estimates import Estimate
from torchscale.plain_data import make_plain_data
from torchscale.results.notation import format_interval, format_measured, with_errors
from torchscale.results.records import Measured
from torchscale.results.text_tables import (
    Block,
    Table,
    format_blocks_as_html,
    format_blocks_as_text,
)


@dataclass(frozen=True)
class Pair:
    """A Pair records where the curves of two sizes cross.

    Attributes:
        sizes: The smaller size and the larger one.
        T: The T at which the curves cross.
        A: The observable at the crossing, divided by L^c2.
        c1: The effective 1/nu, from the ratio of the slopes at the crossing.
        c2: The effective c2 of each other observable, from the ratio of its values at the crossing.
    """

    sizes: tuple[float, float]
    T: Measured
    A: Measured
    c1: Measured
    c2: dict[str, Measured]


@dataclass(frozen=True, repr=False)
class Crossings:
    """Crossings hold where pairs of sizes cross, and the limits of that at infinite size.

    Attributes:
        observable: The label of the observable whose curves cross. It is empty if the table has
            only one.
        c2: The power of L by which that observable was divided.
        pairs: The crossing of each pair of sizes, by rising size.
        parameters: The limits: ``tc``, ``c1``, the value ``a`` at the crossing, and ``c2_LABEL``
            for each other observable.
        derived: ``nu`` = 1/c1, and ``critical_value``, which is ``a`` under its printed name.
        notes: Remarks on pairs that do not cross or cross twice, and on what was assumed.
        names: The user's names for L, T and A.
    """

    observable: str
    c2: float
    pairs: tuple[Pair, ...]
    parameters: dict[str, Estimate]
    derived: dict[str, Estimate]
    notes: tuple[str, ...]
    names: tuple[str, str, str]

    def __repr__(self) -> str:
        return format_blocks_as_text(self._list_blocks())

    def _repr_html_(self) -> str:
        return format_blocks_as_html(self._list_blocks())

    @property
    def other_observables(self) -> list[str]:
        """Return the labels of the observables that have an effective c2 at the crossings."""
        return list(dict.fromkeys(label for pair in self.pairs for label in pair.c2))

    def to_dict(self) -> dict[str, Any]:
        """Return the crossings and their limits as plain data."""
        return make_plain_data(self)

    def to_json(self, indent: int | None = 2) -> str:
        """Write ``to_dict`` as strict JSON, which is what ``torchscale crossings --json`` prints.

        Args:
            indent: The blanks for each level of nesting, or ``None`` for a single line.
        """
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)

    def pairs_table(self) -> Table:
        """Return a table of text with a row for each pair of sizes."""
        others = self.other_observables
        value = self.observable or self.names[2]
        if self.c2:
            value += f" / L^{self.c2:g}"
        header = ("sizes", f"{self.names[1]}*", value, "1/nu", *(f"c2_{n}" for n in others))
        rows = []
        for pair in self.pairs:
            numbers = [pair.T, pair.A, pair.c1, *map(pair.c2.get, others)]
            cells = map(format_measured, numbers)
            rows.append(("{:g}, {:g}".format(*pair.sizes), *cells))
        return Table(header, rows)

    def limits_table(self) -> Table:
        """Return a table of text with a row for each limit at infinite size."""
        limits = self.parameters | self.derived
        limits["critical_value"] = limits.pop("a")
        rows = [
            (name, with_errors(e.value, e.total or 0.0), format_interval(e))
            for name, e in limits.items()
        ]
        return Table(("at infinite size", "value(total error)", "95% interval"), rows)

    def _list_blocks(self) -> list[Block]:
        name = self.observable or self.names[2]
        headline = [f"Crossings of {name} / L^c2, with c2 held at {self.c2:g}"]
        notes = [f"Note: {note}" for note in self.notes]
        return [headline, self.pairs_table(), self.limits_table(), notes]
