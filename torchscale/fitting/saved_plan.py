"""This module converts a plan and its options to plain data and back.

A saved result and a layer's checkpoint hold that data. They hold no code, so a user's law, priors
and optimizer are saved only as text.
"""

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

# These are the attributes of a Family that are saved, each with its type.
_FAMILY_FIELDS: Record = {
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
# These fields of a plan need no conversion. Of the others, the options are saved apart, a user's
# own model is never saved, and families and the plans of the systems have their own form.
_SAVED_AS_THEY_ARE = {
    name: kind
    for name, kind in get_type_hints(FitPlan).items()
    if name not in ("options", "model", "systems")
    and name not in ("family", "reference", "alternatives", "assumptions")
}
# The plans of early releases lack these keys, and get these values.
_NOT_IN_THE_FIRST_PLANS: Record = {"nominal_error": None, "assumptions": [], "systems": {}}


class _SavedOptimizer(str):
    """A _SavedOptimizer is an optimizer's name. It is callable only so ``Options`` accepts it."""

    def __call__(self, parameters: Any) -> NoReturn:
        raise InputError(f"a saved result holds only the name of its optimizer, {self}; pass it")


class _SavedLaw(str):
    """A _SavedLaw is the name of a user's law, in place of a class not passed on loading."""

    @property
    def __name__(self) -> str:
        return str(self)

    def __call__(self, *arguments: Any) -> NoReturn:
        raise InputError(
            f"this plan was made with a user's own law, {self!r}: pass that class as "
            "Result.load(path, law=...)"
        )


def encode_options(options: Options, law: str) -> Record:
    """Convert the options to plain data, with text in the place of classes and distributions.

    ``law`` is the name under which the law is saved.
    """
    optimizer = options.optimizer
    if optimizer is not None and not isinstance(optimizer, str):
        optimizer = getattr(optimizer, "__name__", None) or repr(optimizer)
    return {field.name: getattr(options, field.name) for field in fields(Options)} | {
        "law": law,
        "priors": {name: str(prior) for name, prior in options.priors.items()},
        "optimizer": None if optimizer is None else str(optimizer),
        "paper": bool(options.paper),
        "scan": bool(options.scan),
        "peaks": bool(options.peaks),
    }


def decode_options(saved: Record) -> Options:
    """Rebuild the options. An option that the saving release did not have takes its default."""
    options = {field.name: saved[field.name] for field in fields(Options) if field.name in saved}
    if options.get("optimizer") is not None:
        options["optimizer"] = _SavedOptimizer(options["optimizer"])
    return Options(**options)


def encode_plan(plan: FitPlan) -> Record:
    """Convert a plan to a record, without its options and without a user's own model."""
    return {name: getattr(plan, name) for name in _SAVED_AS_THEY_ARE} | {
        "family": _encode_family(plan.family),
        "reference": None if plan.reference is None else _encode_family(plan.reference),
        "alternatives": [_encode_family(family) for family in plan.alternatives],
        "assumptions": [_encode_family(family) for family in plan.assumptions],
        "systems": {
            label: encode_plan(system_plan)
            | {"options": encode_options(system_plan.options, system_plan.family.law)}
            for label, system_plan in plan.systems.items()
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
        alternatives=tuple(_decode_family(family, options) for family in saved["alternatives"]),
        assumptions=tuple(_decode_family(family, options) for family in saved["assumptions"]),
        model=model,
        systems={
            label: decode_plan(
                system_plan, replace(decode_options(system_plan["options"]), law=options.law), None
            )
            for label, system_plan in saved["systems"].items()
        },
        **{name: rebuild(kind, saved[name]) for name, kind in _SAVED_AS_THEY_ARE.items()},
    )


def _encode_family(family: Family) -> Record:
    return {name: getattr(family, name) for name in _FAMILY_FIELDS}


def _decode_family(record: Mapping[str, Any], options: Options) -> Family:
    """Rebuild a family. Its law and its priors come from the options, which may hold code."""
    saved = {name: rebuild(kind, record[name]) for name, kind in _FAMILY_FIELDS.items()}
    law: Any
    if saved["role"] == "logarithms":
        law = LogLaw
    elif isinstance(options.law, str) and options.law not in LAWS:
        law = _SavedLaw(saved["law"])
    else:
        law = find_law(options.law)
    specification = Specification(
        law=law,
        order=saved["order"],
        field_order=saved["field_order"],
        fix=dict(saved["fix"]),
        free=frozenset(saved["free"]),
        priors={name: options.priors[name] for name in saved["priors"]},
        paper=options.paper,
        pooled=saved["pooled"],
        control=options.control,
        separate=frozenset(options.separate),
    )
    members = tuple(map(_migrate_member, saved["members"]))
    return Family(specification, members, saved["tempering"], saved["role"])


def _migrate_member(member: Member) -> Member:
    """Fill in a member's kind, ratio and strength, which early plans held only in its name."""
    place = re.fullmatch(r"(?:speed ([\d.]+), )?size ([\d.]+)", member.name or "")
    if place is None:
        return member
    ratio = None if place[1] is None else float(place[1])
    return replace(member, kind="grid", ratio=ratio, strength=float(place[2]))


def needs_newest_format(data: ScalingData, frames: Sequence[Frame], law: str) -> bool:
    """Return whether a fit has something that the releases of result format 3 would misread."""
    has_new_form = any(frame.is_z_signed or frame.has_background for frame in frames)
    return data.h is not None or law == "loss" or has_new_form
