"""How the labels of observables and systems end the names of parameters, as in ``c2_chi``."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

from torchscale.data.rows import Part

Value = TypeVar("Value")

_OF_THE_POOL = ("drift", "decay")  # its members hold these, for all systems alike
_FOLLOWS = {"c1": "nu"}


class Naming(NamedTuple):
    """The labels of one part, and the names that all systems have in common."""

    labels: Part
    universal: frozenset[str]

    @classmethod
    def of(cls, labels: Part, universal: Collection[str], separate: Collection[str]) -> "Naming":
        """Take a law's universal names, less those that the user has separated."""
        own = {*separate, *(_FOLLOWS[name] for name in separate if name in _FOLLOWS)}
        return cls(labels, frozenset({*universal, *_OF_THE_POOL} - own))

    def spell(self, name: str, shared: bool) -> list[str]:
        """List the names that stand for a parameter, from its full name to its bare one.

        Args:
            name: The bare name.
            shared: Whether the observables of one system have the parameter in common.
        """
        observable = "" if shared else self.labels.observable
        system = "" if name in self.universal else self.labels.system
        ends = [(observable, system), (observable,), (system,), ()]
        return list(dict.fromkeys("_".join(filter(None, (name, *end))) for end in ends))


def split_name(name: str, parts: Sequence[Part]) -> tuple[str, Part]:
    """Take the labels off a name or a ratio of names: ``c2_chi/c1_A`` is c2/c1 of chi in A."""
    ends = {own.label: own for part in parts for own in _list_endings(part) if own.label}
    if not ends:
        return name, Part("", "")
    longest_first = "|".join(map(re.escape, sorted(ends, key=len, reverse=True)))
    pattern = re.compile(f"_({longest_first})(?=$|/)")
    found = [ends[label] for label in pattern.findall(name)]
    observable = next((own.observable for own in found if own.observable), "")
    system = next((own.system for own in found if own.system), "")
    return pattern.sub("", name), Part(observable, system)


def name_within_system(name: str, parts: Sequence[Part], system: str) -> str | None:
    """Give the name that a quantity has if one system is fitted alone; ``None`` if it has none."""
    labels = split_name(name, parts)[1]
    observables = [part.observable for part in parts if part.system == system]
    if labels.system not in ("", system) or labels.observable not in ("", *observables):
        return None
    dropped = [Part("", system), Part(labels.observable if len(observables) == 1 else "", "")]
    for own in dropped:
        name = split_name(name, [own])[0]
    return name


def rename_within_system(
    named: Mapping[str, Value], parts: Sequence[Part], system: str
) -> dict[str, Value]:
    """Keep what concerns one system, under those names. The more specific of two entries wins."""
    renamed: dict[str, Value] = {}
    ranks: dict[str, int] = {}
    for name, value in named.items():
        own = name_within_system(name, parts, system)
        if own is not None and len(name) >= ranks.get(own, 0):
            renamed[own], ranks[own] = value, len(name)
    return renamed


def _list_endings(part: Part) -> list[Part]:
    return [part, Part(part.observable, ""), Part("", part.system)]
