"""This module translates the field's names for the exponents into the model's own.

A user may fix nu, for example, where the model has c1 = 1/nu.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, describe_unknown_name
from torchscale.model.definition.naming import split_name
from torchscale.model.definition.specification import Specification
from torchscale.model.frame import Frame
from torchscale.model.laws import ScalingLaw, declare_law
from torchscale.model.mapped_prior import RECIPROCAL, Conversion, MappedPrior
from torchscale.model.priors import as_prior


class Alias(NamedTuple):
    """An Alias says which parameter of the model a conventional name stands for.

    Attributes:
        name: The model's name for the parameter.
        conversion: The function from the user's value to the model's; ``None`` if they are equal.
    """

    name: str
    conversion: Conversion | None = None


Aliases = Mapping[str, Sequence[Alias]]
ALIASES: Aliases = {
    "nu": [Alias("c1", RECIPROCAL)],
    "omega": [Alias("c3")],
    "correction_factor": [Alias("a")],
}


class Settings(NamedTuple):
    """Settings hold a user's fixed values, starts, freed names and priors, by parameter."""

    fix: Mapping[str, float]
    start: Mapping[str, float]
    free: Collection[str]
    priors: Mapping[str, Any]

    @property
    def names(self) -> list[str]:
        """Return every name that the settings use, each once."""
        return list(dict.fromkeys([*self.fix, *self.start, *self.free, *self.priors]))

    def translate(self, aliases: Aliases) -> "Settings":
        """Return these settings under the model's names, with converted values and priors."""
        free = [alias.name for name in self.free for alias in aliases.get(name, [Alias(name)])]
        return Settings(
            _translate_each(self.fix, aliases, _convert_number),
            _translate_each(self.start, aliases, _convert_number),
            free,
            _translate_each(self.priors, aliases, _convert_prior),
        )


def find_aliases(names: Iterable[str], law: type[ScalingLaw], data: ScalingData) -> Aliases:
    """Find which of some names are aliases, and what each stands for under a law.

    A name may end in a label, as ``nu_A`` does. A law's own parameter called nu or omega is no
    alias.
    """
    bare_names = {name: split_name(name, data.parts)[0] for name in names}
    candidates = {name: bare for name, bare in bare_names.items() if bare in ALIASES}
    if not candidates:
        return {}
    # No law declares the factor a, but every model with corrections has it.
    declared = {*declare_law(law, Frame.of(data)), "a"}
    aliases = {}
    for name, bare in candidates.items():
        if bare not in declared and ALIASES[bare][0].name in declared:
            labels = name.removeprefix(bare)
            aliases[name] = [alias._replace(name=alias.name + labels) for alias in ALIASES[bare]]
    return aliases


def specify_model(
    data: ScalingData,
    settings: Settings,
    law: type[ScalingLaw],
    order: int,
    field_order: int,
    *,
    control: str | None,
    separate: Iterable[str],
    paper: bool = False,
) -> tuple[Specification, Mapping[str, float]]:
    """Turn the arguments of a ``ScalingGP`` or a ``LogPosterior`` into the model's own terms.

    Returns:
        The specification, and the values to start from. Neither has any alias left.
    """
    fix, start, free, priors = settings.translate(find_aliases(settings.names, law, data))
    specification = Specification(
        law=law,
        order=order,
        field_order=field_order,
        fix=fix,
        free=frozenset(free),
        priors=priors,
        paper=paper,
        control=control,
        separate=check_separate(separate, law, data),
    )
    return specification, start


def check_separate(
    names: Iterable[str], law: type[ScalingLaw], data: ScalingData
) -> frozenset[str]:
    """Check the exponents of which each system is to have its own, and return the law's names.

    Raises:
        InputError: The table has one system, or the systems would not share such an exponent.
    """
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        return frozenset()
    if len(data.systems) == 1:
        raise InputError(
            "separate needs several systems, and this table has one; name the column that labels "
            "them, as in --columns system=model"
        )
    aliases = find_aliases(names, law, data)
    shared = [name for name in declare_law(law, Frame.of(data)) if name in law.universal]
    translated = [aliases[name][0].name if name in aliases else name for name in names]
    for name in translated:
        if name not in shared:
            raise InputError(f"separate: {describe_unknown_name('shared exponent', name, shared)}")
    return frozenset(translated)


def _translate_each(settings: Mapping[str, Any], aliases: Aliases, convert: Any) -> dict[str, Any]:
    """Rename the entries of one kind of settings, and ``convert`` those whose alias needs it."""
    translated: dict[str, Any] = {}
    source_of: dict[str, str] = {}
    for name, setting in settings.items():
        for target, conversion in aliases.get(name, [Alias(name)]):
            if target in source_of:
                raise InputError(
                    f"{source_of[target]} and {name} both set {target}; give one of them"
                )
            source_of[target] = name
            translated[target] = (
                setting if conversion is None else convert(name, setting, conversion)
            )
    return translated


def _convert_number(name: str, value: float, conversion: Conversion) -> float:
    if conversion.is_reciprocal and not value > 0:
        raise InputError(f"{name} must be positive, not {value:g}")
    return conversion.apply(value)


def _convert_prior(name: str, prior: Any, conversion: Conversion) -> Distribution | str:
    """Convert a prior. One that is given as text stays text, so that a saved plan can replay it."""
    mapped = MappedPrior(as_prior(name, prior), conversion)
    return mapped if isinstance(prior, Distribution) else conversion.write(prior.strip())
