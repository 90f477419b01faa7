"""This module works out what an observable is called, and which exponent its c2 stands for."""

import re
from pathlib import PurePath

from torchscale.crosschecks.catalogue import ROLES, Role, list_classes
from torchscale.crosschecks.crossings import name_parameter
from torchscale.crosschecks.universality import identify_role
from torchscale.results.result import Result

# Words in a file's name that say what an unnamed column holds, and the usual symbol of that.
_IN_FILE_NAMES = {"binder": "U", "suscept": "chi", "magneti": "m", "heat": "C"}
_LAWS_WITH_ROLES = ("power", "log", "bkt")


def name_observable(result: Result, label: str) -> str:
    """Return an observable's label, or else the name of its column.

    If the column is only called A, a word that all the files have in their names may tell more.
    """
    provenance = result.data.provenance
    if label:
        return label
    if provenance.names[2] != "A" or not provenance.sources:
        return provenance.names[2]
    files = [PurePath(source).name.lower() for source in provenance.sources]
    symbols = [usual for word, usual in _IN_FILE_NAMES.items() if all(word in f for f in files)]
    return symbols[0] if len(symbols) == 1 else "A"


def find_role(result: Result, label: str) -> Role | None:
    """Find what kind of observable this is, such as a susceptibility, if its c2 is not 0.

    With a dimension, the universality classes help to tell. Without one, its name must tell, and
    the sign of c2 must suit that name. Return ``None`` if the kind is not known.
    """
    c2 = result.parameters.get(name_parameter(result.data, label))
    if c2 is None or c2.value == 0 or result.model.law not in _LAWS_WITH_ROLES:
        return None
    if result.options.dim and (classes := list_classes(result.options.dim)):
        return identify_role(result.data, result.parameters, label, classes)
    name = name_observable(result, label).lower().strip("<> ")
    role = next((role for role in ROLES if re.fullmatch(role.names, name)), None)
    if role is None or not (role.order or role.lengths < 0):
        return None
    grows = role.dim > 0
    return role if grows == (c2.value > 0) else None
