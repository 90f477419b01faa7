"""This module makes a flag and a config key for each field of ``Options``.

The name, the type and the help of each all come from that class, so a new option needs no change
here.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, Field, fields
from inspect import Parameter, Signature, getdoc
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import typer

from torchscale.fitting.options import Options, Order

_SPELLINGS = {"priors": "prior", "universality": "class"}
# Each entry under "Attributes:" is indented once, and its further lines twice.
_ENTRIES = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", getdoc(Options) or "", re.MULTILINE)
_HELP = {name: " ".join(text.split()) for name, text in _ENTRIES}


class Kind(NamedTuple):
    """A Kind holds the type as which Typer parses a value, and that value's name in the help."""

    parsed: Any
    metavar: str


SWITCH = Kind(bool, "")
COUNT, ORDER = Kind(int, "N"), Kind(str, "N|auto")
TEXT, NAMES, ASSIGNMENTS = Kind(str, "NAME"), Kind(list[str], "NAME"), Kind(list[str], "NAME=V")


def _choose_kind(annotation: Any) -> Kind:
    """Choose the kind of flag for a field with this annotation."""
    if annotation is bool:
        return SWITCH
    if annotation == Order:
        return ORDER
    if int in (annotation, *get_args(annotation)):
        return COUNT
    return {Mapping: ASSIGNMENTS, Collection: NAMES}.get(get_origin(annotation), TEXT)


def get_config_key(option: str) -> str:
    """Return the key that a config has for a field of ``Options``."""
    return _SPELLINGS.get(option, option)


def get_flag(key: str) -> str:
    """Return the flag that goes with a config's key."""
    return "--" + key.replace("_", "-")


def _declare_flag(option: Field) -> Any:
    """Declare the flag of a field, as the annotation that Typer expects."""
    kind = _choose_kind(option.type)
    flag = get_flag(get_config_key(option.name))
    text = _HELP.get(option.name, "")
    if kind is SWITCH:
        flag += f"/--no-{flag[2:]}"
        if option.default:
            text += " On by default."
    elif kind in (NAMES, ASSIGNMENTS):
        text += " Repeatable."
    elif option.default not in (None, MISSING):
        text += f" Default: {option.default}."
    declared = typer.Option(flag, metavar=kind.metavar or None, help=text, show_default=False)
    return Annotated[kind.parsed | None, declared]


KINDS = {get_config_key(option.name): _choose_kind(option.type) for option in fields(Options)}
FIT_FLAGS = {option.name: _declare_flag(option) for option in fields(Options)}


def add_flags(**declared: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags. One that is not given is None, so that a config can supply it."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        parameters = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in declared.items()
        ]
        command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = declared
        return command

    return decorate
