"""The field's names for the exponents, turned into the model's own."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError, unknown_name
from torchscale.model.definition.naming import split_name
from torchscale.model.frame import Frame
from torchscale.model.laws import ScalingLaw, declare_law
from torchscale.model.mapped_prior import RECIPROCAL, Conversion, MappedPrior
from torchscale.model.parameters import as_prior


class Alias(NamedTuple):
    """A parameter of the model, and how its value follows from that of the field's name."""

    name: str
    conversion: Conversion | None = None


Aliases = Mapping[str, Sequence[Alias]]
ALIASES: Aliases = {
    "nu": [Alias("c1", RECIPROCAL)],
    "omega": [Alias("c3")],
    "correction_factor": [Alias("a")],
}


class Settings(NamedTuple):
    """What a user says of parameters by their names."""

    fix: Mapping[str, float]
    start: Mapping[str, float]
    free: Collection[str]
    priors: Mapping[str, Any]

    @property
    def names(self) -> list[str]:
        """Every name that is used."""
        return list(dict.fromkeys([*self.fix, *self.start, *self.free, *self.priors]))

    def translate(self, aliases: Aliases) -> "Settings":
        """Say the same under the model's own names."""
        free = [alias.name for name in self.free for alias in aliases.get(name, [Alias(name)])]
        return Settings(
            _translate_each(self.fix, aliases, _convert_number),
            _translate_each(self.start, aliases, _convert_number),
            free,
            _translate_each(self.priors, aliases, _convert_prior),
        )


def find_aliases(names: Iterable[str], law: type[ScalingLaw], data: ScalingData) -> Aliases:
    """Pick the aliases among some names, which may end in a label as ``nu_A`` does.

    A law's own parameter called nu or omega is no alias.
    """
    bare_names = {name: split_name(name, data.parts)[0] for name in names}
    if not (used := {name: bare for name, bare in bare_names.items() if bare in ALIASES}):
        return {}
    declared = {*declare_law(law, Frame.of(data)), "a"}  # which every model with corrections has
    return {
        name: [own._replace(name=own.name + name.removeprefix(bare)) for own in ALIASES[bare]]
        for name, bare in used.items()
        if bare not in declared and ALIASES[bare][0].name in declared
    }


def translate_for_model(settings: Settings, law: type[ScalingLaw], data: ScalingData) -> Settings:
    """Turn nu and omega into c1 and c3, for a model that is built by hand."""
    return settings.translate(find_aliases(settings.names, law, data))


def check_separate(
    names: Iterable[str], law: type[ScalingLaw], data: ScalingData
) -> frozenset[str]:
    """Give the law's own names for the exponents that each system is to have for itself."""
    if not (names := [names] if isinstance(names, str) else list(names)):
        return frozenset()
    if len(data.systems) == 1:
        raise InputError(
            "separate needs several systems, and this table has one; name the column that labels "
            "them, as in --columns system=model"
        )
    aliases = find_aliases(names, law, data)
    shared = [name for name in declare_law(law, Frame.of(data)) if name in law.universal]
    own = [aliases[name][0].name if name in aliases else name for name in names]
    for name in own:
        if name not in shared:
            raise InputError(f"separate: {unknown_name('shared exponent', name, shared)}")
    return frozenset(own)


def _translate_each(settings: Mapping[str, Any], aliases: Aliases, convert: Any) -> dict[str, Any]:
    translated: dict[str, Any] = {}
    said_as: dict[str, str] = {}
    for name, setting in settings.items():
        for own, conversion in aliases.get(name, [Alias(name)]):
            if own in said_as:
                raise InputError(f"{said_as[own]} and {name} both set {own}; give one of them")
            said_as[own] = name
            translated[own] = setting if conversion is None else convert(name, setting, conversion)
    return translated


def _convert_number(name: str, value: float, conversion: Conversion) -> float:
    if conversion.is_reciprocal and not value > 0:
        raise InputError(f"{name} must be positive, not {value:g}")
    return conversion.apply(value)


def _convert_prior(name: str, prior: Any, conversion: Conversion) -> Distribution | str:
    """Keep text as text, so that a saved plan can be replayed."""
    mapped = MappedPrior(as_prior(name, prior), conversion)
    return mapped if isinstance(prior, Distribution) else conversion.write(prior.strip())
