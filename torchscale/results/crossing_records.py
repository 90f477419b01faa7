"""What ``crossings`` gives back."""

import json
from dataclasses import dataclass
from typing import Any

from torchscale.fitting.estimates import Estimate
from torchscale.plain_data import plain
from torchscale.results.notation import interval_notation, measured_notation, with_errors
from torchscale.results.records import Measured
from torchscale.results.text_tables import Block, Table, blocks_as_html, blocks_as_text


@dataclass(frozen=True)
class Pair:
    """Where two sizes cross.

    Attributes:
        sizes: The smaller and the larger.
        T: The crossing.
        A: The observable there, over L^c2.
        c1: The effective 1/nu, from the ratio of the slopes there.
        c2: The effective c2 of each other observable, from the ratio of its values there.
    """

    sizes: tuple[float, float]
    T: Measured
    A: Measured
    c1: Measured
    c2: dict[str, Measured]


@dataclass(frozen=True, repr=False)
class Crossings:
    """The crossings of pairs of sizes, and their limits at infinite size.

    Attributes:
        observable: The label of the observable whose curves cross; empty if there is only one.
        c2: The power of L that it was divided by.
        pairs: By rising size.
        parameters: The limits: ``tc``, ``c1``, the value ``a`` at the crossing, and
            ``c2_LABEL`` for each other observable.
        derived: ``nu`` = 1/c1, and ``critical_value``, which is ``a`` under its printed name.
        notes: Pairs that do not cross or cross twice, and what was assumed.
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
        return blocks_as_text(self._blocks())

    def _repr_html_(self) -> str:
        return blocks_as_html(self._blocks())

    @property
    def other_observables(self) -> list[str]:
        """The labels of those that have an effective c2."""
        return list(dict.fromkeys(label for pair in self.pairs for label in pair.c2))

    def to_dict(self) -> dict[str, Any]:
        """As plain data."""
        return plain(self)

    def to_json(self, indent: int | None = 2) -> str:
        """What ``torchscale crossings --json`` prints."""
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)

    def pairs_table(self) -> Table:
        """A row for each pair."""
        others = self.other_observables
        value = (self.observable or self.names[2]) + f" / L^{self.c2:g}" * bool(self.c2)
        header = ("sizes", f"{self.names[1]}*", value, "1/nu", *(f"c2_{n}" for n in others))
        rows = []
        for pair in self.pairs:
            found = [pair.T, pair.A, pair.c1, *map(pair.c2.get, others)]
            cells = map(measured_notation, found)
            rows.append(("{:g}, {:g}".format(*pair.sizes), *cells))
        return Table(header, rows)

    def limits_table(self) -> Table:
        """A row for each limit."""
        limits = self.parameters | self.derived
        limits["critical_value"] = limits.pop("a")
        rows = [
            (name, with_errors(e.value, e.total or 0.0), interval_notation(e))
            for name, e in limits.items()
        ]
        return Table(("at infinite size", "value(total error)", "95% interval"), rows)

    def _blocks(self) -> list[Block]:
        name = self.observable or self.names[2]
        headline = [f"Crossings of {name} / L^c2, with c2 held at {self.c2:g}"]
        notes = [f"Note: {note}" for note in self.notes]
        return [headline, self.pairs_table(), self.limits_table(), notes]
