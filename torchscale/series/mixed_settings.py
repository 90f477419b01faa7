"""This module keeps the runs of different experiments out of one measured table.

A setting is a physical parameter that has no role in the table, such as a dilution. Runs that
differ in one must not be pooled, nor be joined into one curve.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping

from torchscale.data.readers import vocabulary
from torchscale.errors import InputError, list_briefly

# This maps the name of a setting, L and T to the setting's value at that point.
Settings = Mapping[tuple[str, float, float], str]


def advise_on_setting(name: str) -> str:
    """Say what can be done about a setting that has several values."""
    return (
        f"Choose one value with the option --where, or give --columns system={name} to measure "
        "each as a system of its own"
    )


def refuse_rival_scans(settings: Settings) -> None:
    """Refuse a physical setting with two values that each have their own scan in T at one size."""
    scan_lengths = Counter((name, L, value) for (name, L, _), value in settings.items())
    scanned = defaultdict(list)
    for (name, L, value), temperatures in scan_lengths.items():
        if temperatures > 1:
            scanned[name, L].append(value)
    for (name, L), values in scanned.items():
        if len(values) > 1 and vocabulary.is_setting(name, all(map(str.isdecimal, values))):
            raise InputError(
                f"the rows at L = {L:g} are not one experiment: {name} is {list_briefly(values)}, "
                f"each with its own values of T. {advise_on_setting(name)}, or set=none to merge "
                "them"
            )
