"""This module lists the published critical values of dimensionless observables, by class.

Each holds only for its own definition, shape and boundaries, so none is ever imposed unasked.
"""

import math

from torchscale.crosschecks.catalogue import Figure, UniversalityClass
from torchscale.results.records import KnownValue

_BINDER = "U = <m^4> / <m^2>^2"
_LENGTH = "xi / L, second moment from S(0) / S(2 pi/L)"
_STRIP = "xi / L of the transfer matrix's spin sector"
_SQUARE, _CUBE = "periodic isotropic square", "periodic isotropic cube"
_CYLINDER = "periodic isotropic strip"
_SALAS_SOKAL = "Salas and Sokal, J. Stat. Phys. 98, 551 (2000)"
_CARDY = "exact; Cardy, J. Phys. A 17, L385 (1984)"
_PINSON = "exact; Pinson, J. Stat. Phys. 75, 1167 (1994)"


def _list_binder_forms(shape: str, ratio: Figure, source: str) -> list[KnownValue]:
    """List a Binder ratio, and the two usual cumulants that follow from it."""
    value, error = ratio
    return [
        KnownValue(_BINDER, shape, value, error, source),
        KnownValue("1 - U/3", shape, 1 - value / 3, error / 3, source),
        KnownValue("(3 - U)/2", shape, (3 - value) / 2, error / 2, source),
    ]


def _list_on_a_cube(paper: str, binder: Figure, length: Figure) -> list[KnownValue]:
    """List the Binder ratio and xi / L of a periodic cube, from one of Hasenbusch's papers."""
    source = f"Hasenbusch, arXiv:{paper}"
    return [*_list_binder_forms(_CUBE, binder, source), KnownValue(_LENGTH, _CUBE, *length, source)]


_PUBLISHED = {
    "ising-2d": [
        *_list_binder_forms(_SQUARE, (1.1679229, 4.7e-6), _SALAS_SOKAL),
        KnownValue(_LENGTH, _SQUARE, 0.9050488292, 4e-10, _SALAS_SOKAL),
        KnownValue(_STRIP, _CYLINDER, 4 / math.pi, 0.0, _CARDY),
    ],
    "potts3-2d": [KnownValue(_STRIP, _CYLINDER, 15 / (4 * math.pi), 0.0, _CARDY)],
    "percolation-2d": [
        KnownValue("chance of wrapping along one given axis", _SQUARE, 0.521058290, 0.0, _PINSON),
        KnownValue("chance of wrapping along either axis", _SQUARE, 0.690473725, 0.0, _PINSON),
        KnownValue("chance of crossing along one given axis", "open square", 0.5, 0.0, "duality"),
    ],
    "ising-3d": _list_on_a_cube("1004.4486", (1.6036, 1e-4), (0.6431, 1e-4)),
    "xy-3d": _list_on_a_cube("1910.05916", (1.24296, 8e-5), (0.59238, 7e-5)),
    "heisenberg-3d": _list_on_a_cube("2005.04448", (1.139295, 2e-5), (0.56404, 2e-5)),
}
# In mean-field theory the critical distribution of m is exp(-m^4), whose moments give this ratio.
_MEAN_FIELD = KnownValue(
    f"{_BINDER} of a scalar m",
    "periodic, or a complete graph",
    math.gamma(1 / 4) ** 4 / (8 * math.pi**2),
    0.0,
    "exact; Brezin and Zinn-Justin, Nucl. Phys. B 257, 867 (1985)",
)


def list_critical_values(known: UniversalityClass) -> tuple[KnownValue, ...]:
    """List the critical values that are known in a class."""
    if known.family == "mean-field" and known.span is None:
        return (_MEAN_FIELD,)
    return tuple(_PUBLISHED.get(known.name, ()))
