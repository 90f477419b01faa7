"""The flags and config keys of ``Options``: their names, kinds and help all come from it."""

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
    """How a value is written: the type that Typer parses, and its name in the help."""

    parsed: Any
    metavar: str


SWITCH = Kind(bool, "")
COUNT, ORDER = Kind(int, "N"), Kind(str, "N|auto")
TEXT, NAMES, ASSIGNMENTS = Kind(str, "NAME"), Kind(list[str], "NAME"), Kind(list[str], "NAME=V")


def _kind(annotation: Any) -> Kind:
    if annotation is bool:
        return SWITCH
    if annotation == Order:
        return ORDER
    if int in (annotation, *get_args(annotation)):
        return COUNT
    return {Mapping: ASSIGNMENTS, Collection: NAMES}.get(get_origin(annotation), TEXT)


def key_of(option: str) -> str:
    """What a config calls an option."""
    return _SPELLINGS.get(option, option)


def flag_of(key: str) -> str:
    """The flag of a config's key."""
    return "--" + key.replace("_", "-")


def _declared(option: Field) -> Any:
    kind, flag, text = _kind(option.type), flag_of(key_of(option.name)), _HELP.get(option.name, "")
    if kind is SWITCH:
        flag += f"/--no-{flag[2:]}"
        text += " On by default." if option.default else ""
    elif kind in (NAMES, ASSIGNMENTS):
        text += " Repeatable."
    elif option.default not in (None, MISSING):
        text += f" Default: {option.default}."
    declared = typer.Option(flag, metavar=kind.metavar or None, help=text, show_default=False)
    return Annotated[kind.parsed | None, declared]


KINDS = {key_of(option.name): _kind(option.type) for option in fields(Options)}
OF_OPTIONS = {option.name: _declared(option) for option in fields(Options)}


def with_flags(**declared: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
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
