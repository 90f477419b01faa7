"""This package has the built-in scaling laws, and finds a law by its name.

A law maps (L, T) to the arguments and the prefactor of a scaling function. ``base.py`` defines the
interface, and ``power.py`` is the simplest example.
"""

import torch

from torchscale.errors import InputError, describe_unknown_name
from torchscale.model.frame import Frame
from torchscale.model.laws.base import ScalingLaw
from torchscale.model.laws.bkt import BKTLaw
from torchscale.model.laws.distribution import DistributionLaw
from torchscale.model.laws.dynamic import DynamicLaw
from torchscale.model.laws.log import LogLaw
from torchscale.model.laws.loss import LossLaw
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
    "loss": LossLaw,
}


def find_law(law: str | type[ScalingLaw]) -> type[ScalingLaw]:
    """Return the built-in law of a name, or a user's class as it is. Nothing is imported."""
    if isinstance(law, type) and issubclass(law, ScalingLaw):
        return law
    if not isinstance(law, str):
        raise InputError(f"law must be a name or a subclass of ScalingLaw, not {law!r}")
    if law not in LAWS:
        raise InputError(describe_unknown_name("law", law, LAWS))
    return LAWS[law]


def check_takes_h(law: type[ScalingLaw], frame: Frame) -> None:
    """Refuse a table with a second variable, if the law has no place for one."""
    if frame.has_h and not law.takes_h:
        suitable_laws = ", ".join(name for name, known in LAWS.items() if known.takes_h)
        raise InputError(
            f"the law {get_law_name(law)} takes no second variable h; "
            f"leave h out, or use one of {suitable_laws}"
        )


def has_h_axis(law: type[ScalingLaw], frame: Frame) -> bool:
    """Return whether a law gives F a second argument, by trying it at two values of h.

    Raises:
        InputError: The table scans h and the law ignores it, which would merge unlike rows.
    """
    check_takes_h(law, frame)
    if frame.h is None:
        return False
    plain = law(frame, 0, 0, False)  # with no corrections and no nonlinear terms
    h = torch.tensor([frame.h.low, frame.h.high], dtype=torch.float64, device="cpu")
    points = frame.points(torch.full_like(h, frame.l_min), torch.full_like(h, frame.t_high), h)
    # A term in h may vanish at the centres of the priors, so the values lie a little off them.
    values = {p.name: h.new_tensor([p.centre + p.unit / 10]) for p in plain.declare()}
    scaled = plain(points, values)
    if scaled.xh is None and not any(field.diff().any() for field in scaled if field is not None):
        raise InputError(
            f"h varies, but the law {get_law_name(law)} does not use points.h; return the scaled h "
            "as Scaled(..., xh=...), or leave h out"
        )
    return scaled.xh is not None


def declare_law(law: type[ScalingLaw], frame: Frame) -> dict[str, Parameter]:
    """List the parameters that a law has with one correction term, by their names."""
    check_takes_h(law, frame)
    return {parameter.name: parameter for parameter in law(frame, 1, 0, False).declare()}


def get_law_name(law: type[ScalingLaw]) -> str:
    """Return the name by which results call a law. For a user's law it is the class's name."""
    return next((name for name, known in LAWS.items() if known is law), law.__name__)
