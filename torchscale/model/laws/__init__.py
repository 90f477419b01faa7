"""Scaling laws: each maps (L, T) to the arguments and the prefactor of a scaling function."""

from torchscale.errors import InputError, unknown_name
from torchscale.model.frame import Frame
from torchscale.model.laws.base import ScalingLaw
from torchscale.model.laws.bkt import BKTLaw
from torchscale.model.laws.distribution import DistributionLaw
from torchscale.model.laws.dynamic import DynamicLaw
from torchscale.model.laws.log import LogLaw
from torchscale.model.laws.offset import OffsetLaw
from torchscale.model.laws.power import PowerLaw
from torchscale.model.laws.stiffness import StiffnessLaw
from torchscale.model.parameters import Parameter

LAWS: dict[str, type[ScalingLaw]] = {
    "power": PowerLaw,
    "bkt": BKTLaw,
    "log": LogLaw,
    "dynamic": DynamicLaw,
    "distribution": DistributionLaw,
    "offset": OffsetLaw,
    "stiffness": StiffnessLaw,
}


def find_law(law: str | type[ScalingLaw]) -> type[ScalingLaw]:
    """A built-in law by name, or a user's class as it is. A name never imports anything."""
    if isinstance(law, type) and issubclass(law, ScalingLaw):
        return law
    if not isinstance(law, str):
        raise InputError(f"law must be a name or a subclass of ScalingLaw, not {law!r}")
    if law not in LAWS:
        raise InputError(unknown_name("law", law, LAWS))
    return LAWS[law]


def declare_law(law: type[ScalingLaw], frame: Frame) -> dict[str, Parameter]:
    """List the parameters that a law has with one correction term, by their names."""
    return {parameter.name: parameter for parameter in law(frame, 1, 0, False).declare()}


def law_name(law: type[ScalingLaw]) -> str:
    """What results call a law."""
    return next((name for name, known in LAWS.items() if known is law), law.__name__)
