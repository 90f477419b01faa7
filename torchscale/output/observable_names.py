"""What an observable is called, and which exponent its c2 is, as far as that is known."""

import re
from pathlib import PurePath

from torchscale.crosschecks.catalogue import ROLES, Role, classes_of
from torchscale.crosschecks.crossings import c2_name
from torchscale.crosschecks.universality import identify_role
from torchscale.results.result import Result

# Words in a file's name that say what an unnamed column holds, and the usual symbol of that.
_IN_FILE_NAMES = {"binder": "U", "suscept": "chi", "magneti": "m", "heat": "C"}
_WITH_ROLES = ("power", "log", "bkt")


def name_observable(result: Result, label: str) -> str:
    """Give an observable's label or its column's name, or else what the files' names say it is."""
    origin = result.data.provenance
    name = label or origin.names[2]
    stems = [PurePath(source).name.lower() for source in origin.sources]
    found = [usual for word, usual in _IN_FILE_NAMES.items() if all(word in s for s in stems)]
    return found[0] if name == "A" and not label and stems and len(found) == 1 else name


def find_role(result: Result, label: str) -> Role | None:
    """Tell the kind of an observable whose c2 is not 0: with the classes, or by its name alone."""
    c2 = result.parameters.get(c2_name(result.data, label))
    if c2 is None or c2.value == 0 or result.model.law not in _WITH_ROLES:
        return None
    if result.options.dim and (classes := classes_of(result.options.dim)):
        return identify_role(result.data, result.parameters, label, classes)
    name = name_observable(result, label).lower().strip("<> ")
    role = next((role for role in ROLES if re.fullmatch(role.names, name)), None)
    if role is None or not (role.order or role.lengths < 0):
        return None
    grows = role.dim > 0
    return role if grows == (c2.value > 0) else None
