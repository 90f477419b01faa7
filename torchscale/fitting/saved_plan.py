"""A plan and its options as plain data, which a saved result holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NoReturn, get_type_hints

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.options import Options
from torchscale.fitting.plan import Family, FitPlan, Member
from torchscale.model.definition.specification import Specification
from torchscale.model.frame import Frame
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import LAWS, LogLaw, find_law
from torchscale.plain_data import rebuild

Record = dict[str, Any]

_OF_A_FAMILY: Record = {
    "law": str,
    "order": int,
    "field_order": int,
    "pooled": bool,
    "fix": tuple[tuple[str, float], ...],
    "free": tuple[str, ...],
    "priors": tuple[str, ...],
    "members": tuple[Member, ...],
    "tempering": float,
    "role": str | None,
}
# The options are saved apart, a user's own model is never saved, and families have their own form.
_SAVED_AS_THEY_ARE = {
    name: kind
    for name, kind in get_type_hints(FitPlan).items()
    if name not in ("options", "model", "systems")
    and name not in ("family", "reference", "alternatives", "assumptions")
}
_NOT_IN_THE_FIRST_PLANS: Record = {"nominal_error": None, "assumptions": [], "systems": {}}


class _SavedOptimizer(str):
    """The name of an optimizer. It is callable only so that ``Options`` accepts it."""

    def __call__(self, parameters: Any) -> NoReturn:
        raise InputError(f"a saved result holds only the name of its optimizer, {self}; pass it")


class _SavedLaw(str):
    """The name of a user's law, which stands in for the class that was not passed on loading."""

    @property
    def __name__(self) -> str:
        return str(self)

    def __call__(self, *arguments: Any) -> NoReturn:
        raise InputError(
            f"this plan was made with a user's own law, {self!r}: pass that class as "
            "Result.load(path, law=...)"
        )


def encode_options(options: Options, law: str) -> Record:
    """Give the options as plain data, with text in the place of classes and distributions."""
    optimizer = options.optimizer
    if optimizer is not None and not isinstance(optimizer, str):
        optimizer = getattr(optimizer, "__name__", None) or repr(optimizer)
    return {field.name: getattr(options, field.name) for field in fields(Options)} | {
        "law": law,
        "priors": {name: str(prior) for name, prior in options.priors.items()},
        "optimizer": optimizer and str(optimizer),
        "paper": bool(options.paper),
        "scan": bool(options.scan),
        "peaks": bool(options.peaks),
    }


def decode_options(saved: Record) -> Options:
    """Rebuild the options. Those that a release did not have take their defaults."""
    options = {field.name: saved[field.name] for field in fields(Options) if field.name in saved}
    if options.get("optimizer") is not None:
        options["optimizer"] = _SavedOptimizer(options["optimizer"])
    return Options(**options)


def encode_plan(plan: FitPlan) -> Record:
    """Give everything in a plan but its options and a user's own model."""
    return {name: getattr(plan, name) for name in _SAVED_AS_THEY_ARE} | {
        "family": _encode_family(plan.family),
        "reference": None if plan.reference is None else _encode_family(plan.reference),
        "alternatives": [_encode_family(family) for family in plan.alternatives],
        "assumptions": [_encode_family(family) for family in plan.assumptions],
        "systems": {
            label: encode_plan(own) | {"options": encode_options(own.options, own.family.law)}
            for label, own in plan.systems.items()
        },
    }


def decode_plan(saved: Record, options: Options, model: ScalingGP | None) -> FitPlan:
    """Rebuild a plan, given the options of its fit and any model of the user's."""
    saved = _NOT_IN_THE_FIRST_PLANS | saved
    reference = saved["reference"]
    return FitPlan(
        options=options.of_the_model(),
        family=_decode_family(saved["family"], options),
        reference=None if reference is None else _decode_family(reference, options),
        alternatives=tuple(_decode_family(each, options) for each in saved["alternatives"]),
        assumptions=tuple(_decode_family(each, options) for each in saved["assumptions"]),
        model=model,
        systems={
            label: decode_plan(own, replace(decode_options(own["options"]), law=options.law), None)
            for label, own in saved["systems"].items()
        },
        **{name: rebuild(kind, saved[name]) for name, kind in _SAVED_AS_THEY_ARE.items()},
    )


def _encode_family(family: Family) -> Record:
    return {name: getattr(family, name) for name in _OF_A_FAMILY}


def _decode_family(record: Mapping[str, Any], options: Options) -> Family:
    saved = {name: rebuild(kind, record[name]) for name, kind in _OF_A_FAMILY.items()}
    law: Any
    if saved["role"] == "logarithms":
        law = LogLaw
    elif isinstance(options.law, str) and options.law not in LAWS:
        law = _SavedLaw(saved["law"])
    else:
        law = find_law(options.law)
    specification = Specification(
        law,
        saved["order"],
        saved["field_order"],
        dict(saved["fix"]),
        frozenset(saved["free"]),
        {name: options.priors[name] for name in saved["priors"]},
        options.paper,
        saved["pooled"],
        options.control,
        frozenset(options.separate),
    )
    members = tuple(map(_migrate_member, saved["members"]))
    return Family(specification, members, saved["tempering"], saved["role"])


def _migrate_member(member: Member) -> Member:
    """The first plans said only in a member's name where on the grid it lies."""
    place = re.fullmatch(r"(?:speed ([\d.]+), )?size ([\d.]+)", member.name or "")
    if place is None:
        return member
    ratio = None if place[1] is None else float(place[1])
    return replace(member, kind="grid", ratio=ratio, strength=float(place[2]))


def needs_newest_format(data: ScalingData, frames: Sequence[Frame], law: str) -> bool:
    """Say whether a fit has something that the releases of result format 3 would misread."""
    has_new_form = any(frame.is_z_signed or frame.has_background for frame in frames)
    return data.h is not None or law == "loss" or has_new_form
