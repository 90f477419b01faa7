"""This module builds and splits the names of parameters in a joint fit.

A *bare* name is what the law calls a parameter, such as ``c2``. Its *full* name ends in the labels
of the observable and of the system that it belongs to, as in ``c2_chi`` or ``c2_chi_A``.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeVar

from torchscale.data.rows import Part

Value = TypeVar("Value")

_HELD_BY_MEMBERS = ("drift", "decay")  # the members of a pool hold these for all systems alike
_DERIVED_FROM = {"c1": "nu"}  # if systems have separate values of c1, they also have them of nu


class Naming(NamedTuple):
    """A Naming spells the names of one part's parameters.

    Attributes:
        labels: The labels of the part's observable and system.
        universal: The bare names of what all systems have in common.
    """

    labels: Part
    universal: frozenset[str]

    @classmethod
    def of(cls, labels: Part, universal: Collection[str], separate: Collection[str]) -> "Naming":
        """Make the naming of a part, from a law's universal names less those in ``separate``."""
        derived = {_DERIVED_FROM[name] for name in separate if name in _DERIVED_FROM}
        return cls(labels, frozenset({*universal, *_HELD_BY_MEMBERS} - {*separate, *derived}))

    def spell(self, name: str, shared: bool) -> list[str]:
        """List the names that stand for a parameter, from its full name to its bare one.

        Args:
            name: The bare name.
            shared: Whether the observables of one system have the parameter in common.
        """
        observable = "" if shared else self.labels.observable
        system = "" if name in self.universal else self.labels.system
        endings = [(observable, system), (observable,), (system,), ()]
        spellings = ["_".join(filter(None, (name, *ending))) for ending in endings]
        return list(dict.fromkeys(spellings))  # empty labels make some of them equal


def split_name(name: str, parts: Sequence[Part]) -> tuple[str, Part]:
    """Split a name, or a ratio of names, into its bare form and its labels.

    For example, ``c2_chi/c1_A`` gives ``c2/c1`` and the labels chi and A. A label that the name
    lacks is empty.
    """
    endings: dict[str, Part] = {}
    for part in parts:
        endings |= {ending.label: ending for ending in _list_endings(part) if ending.label}
    if not endings:
        return name, Part("", "")
    longest_first = "|".join(map(re.escape, sorted(endings, key=len, reverse=True)))
    pattern = re.compile(f"_({longest_first})(?=$|/)")
    matches = [endings[label] for label in pattern.findall(name)]
    observable = next((match.observable for match in matches if match.observable), "")
    system = next((match.system for match in matches if match.system), "")
    return pattern.sub("", name), Part(observable, system)


def name_within_system(name: str, parts: Sequence[Part], system: str) -> str | None:
    """Return the name that a quantity has if one system is fitted alone.

    The result is ``None`` if the quantity belongs to another system.
    """
    _, labels = split_name(name, parts)
    observables = [part.observable for part in parts if part.system == system]
    if labels.system not in ("", system) or labels.observable not in ("", *observables):
        return None
    name, _ = split_name(name, [Part("", system)])
    if len(observables) == 1:  # a lone observable needs no label
        name, _ = split_name(name, [Part(labels.observable, "")])
    return name


def rename_within_system(
    named: Mapping[str, Value], parts: Sequence[Part], system: str
) -> dict[str, Value]:
    """Keep the entries that concern one system, under the names they have if it is fitted alone.

    If two entries get the same name, the one that had the longer, more specific name wins.
    """
    renamed: dict[str, Value] = {}
    lengths: dict[str, int] = {}
    for name, value in named.items():
        new_name = name_within_system(name, parts, system)
        if new_name is not None and len(name) >= lengths.get(new_name, 0):
            renamed[new_name] = value
            lengths[new_name] = len(name)
    return renamed


def _list_endings(part: Part) -> list[Part]:
    """List the labels in which a name of this part may end: both, or either alone."""
    return [part, Part(part.observable, ""), Part("", part.system)]
