"""The known universality classes, their published exponents, and each observable's c2 in them."""

import re
from collections.abc import Callable
from typing import NamedTuple

from torchscale.errors import InputError, unknown_name
from torchscale.results.records import Measured

Figure = tuple[float, float]  # a value and its error


class UniversalityClass(NamedTuple):
    """A class in one dimension, which for directed percolation counts space alone.

    Attributes:
        family: Its name without the dimension.
        dim: The dimension.
        c1: 1/nu; ``None`` where the correlation length is no power.
        order: beta/nu; ``None`` where there is no order parameter.
        source: Where they were published.
        span: (2 beta + gamma) / nu, where hyperscaling fails and this is not D.
        omega: The exponent of the leading correction with periodic boundaries, where it is well
            established.
        has_eta: Whether 2 - gamma/nu is eta. It is not where sizes enter as the volume.
        length: The c2 of a correlation length. Above the upper critical dimension it is D over
            that dimension (Jones and Young, arXiv:cond-mat/0412150).
        omega_source: Where omega was published, if not in ``source``.
    """

    family: str
    dim: int
    c1: Figure | None
    order: Figure | None
    source: str
    span: Figure | None = None
    omega: float | None = None
    has_eta: bool = True
    length: float = 1.0
    omega_source: str | None = None

    @property
    def name(self) -> str:
        """What results and ``--class`` call it."""
        return f"{self.family}-{self.dim}d"


def _exact(family: str, dim: int, c1: float, order: float, source: str) -> UniversalityClass:
    return UniversalityClass(family, dim, (c1, 0.0), (order, 0.0), source)


def _potts(family: str, c1: float, order: float, omega: float, source: str) -> UniversalityClass:
    return _exact(family, 2, c1, order, _POTTS)._replace(omega=omega, omega_source=source)


def _inverse(nu: float, error: float) -> Figure:
    return 1 / nu, error / nu**2


def _spins(family: str, nu: Figure, eta: Figure, omega: float, paper: str) -> UniversalityClass:
    order, source = ((1 + eta[0]) / 2, eta[1] / 2), f"Hasenbusch, arXiv:{paper}"
    return UniversalityClass(family, 3, _inverse(*nu), order, source, omega=omega)


def _directed(dim: int, nu: Figure, beta: Figure, z: Figure, source: str) -> UniversalityClass:
    """The response to a field adds up over time as well, so z counts as dimensions."""
    order = beta[0] / nu[0], (beta[1] ** 2 + (beta[0] * nu[1] / nu[0]) ** 2) ** 0.5 / nu[0]
    return UniversalityClass(
        "directed-percolation", dim, _inverse(*nu), order, source, (dim + z[0], z[1]), has_eta=False
    )


def _anderson(symmetry: str, dim: int, nu: Figure, source: str) -> UniversalityClass:
    return UniversalityClass(f"anderson-{symmetry}", dim, _inverse(*nu), None, source)


_POTTS = "exact; Wu, Rev. Mod. Phys. 54, 235 (1982)"
_BKT = "exact; Kosterlitz, J. Phys. C 7, 1046 (1974)"
_PERCOLATION_3D = "Wang, Zhou, Zhang, Garoni and Deng, arXiv:1302.0421"
_PERCOLATION_4D = "Zhang, Hou, Fang, Hu and Deng, arXiv:2004.11289"
_DIRECTED = "Hinrichsen, arXiv:cond-mat/0001070"
_WIGNER_DYSON = "Ujfalusi and Varga, arXiv:1501.02147"
_QUANTUM_HALL = "Dresselhaus, Sbierski and Gruzberg, Phys. Rev. Lett. 129, 026801 (2022)"
_MEAN_PERCOLATION = "Aharony, Gefen and Kapitulnik, J. Phys. A 17, L197 (1984)"
_MEAN_DIRECTED = "Lübeck and Janssen, PRE 72, 016119 (2005)"
_JENSEN = "Jensen, arXiv:cond-mat/9906036"
_PUBLISHED = (
    _potts("ising", 1, 1 / 8, 2.0, "Caselle, Hasenbusch, Pelissetto and Vicari, cond-mat/0106372"),
    _potts("potts3", 6 / 5, 2 / 15, 4 / 5, "Nienhuis, J. Phys. A 15, 199 (1982)"),
    _exact("potts4", 2, 3 / 2, 1 / 8, _POTTS),  # its corrections are logarithms
    _potts("percolation", 3 / 4, 5 / 48, 3 / 2, "Ziff, arXiv:1101.0807"),
    UniversalityClass("xy", 2, None, (1 / 8, 0.0), _BKT),
    _spins("ising", (0.63002, 1e-4), (0.03627, 1e-4), 0.832, "1004.4486"),
    _spins("xy", (0.67169, 7e-5), (0.03810, 8e-5), 0.789, "1910.05916"),
    _spins("heisenberg", (0.71164, 1e-4), (0.03784, 5e-5), 0.759, "2005.04448"),
    _spins("o4", (0.74817, 2e-4), (0.03624, 8e-5), 0.755, "2112.03783"),
    UniversalityClass("percolation", 3, (1.1410, 1.5e-3), (0.47705, 1.5e-4), _PERCOLATION_3D),
    UniversalityClass("percolation", 4, (1.461, 5e-3), (4 - 3.0446, 7e-4), _PERCOLATION_4D),
    UniversalityClass("percolation", 5, (1.743, 1e-2), (5 - 3.5260, 1.4e-3), _PERCOLATION_4D),
    _directed(1, (1.096854, 4e-6), (0.276486, 8e-6), (1.580745, 1e-5), _JENSEN),
    _directed(2, (0.734, 4e-3), (0.584, 4e-3), (1.76, 3e-2), _DIRECTED),
    _directed(3, (0.581, 5e-3), (0.81, 1e-2), (1.90, 1e-2), _DIRECTED),
    _anderson("orthogonal", 3, (1.571, 4e-3), "Slevin and Ohtsuki, arXiv:1307.4483"),
    _anderson("unitary", 3, (1.437, 6e-3), _WIGNER_DYSON),
    _anderson("symplectic", 3, (1.383, 1.2e-2), _WIGNER_DYSON),
    _anderson("symplectic", 2, (2.73, 2e-2), "Asada, Slevin and Ohtsuki, arXiv:cond-mat/0204544"),
    _anderson("quantum-hall", 2, (2.609, 7e-3), _QUANTUM_HALL),
)
# From the upper critical dimension on, with periodic boundaries, sizes enter as the volume L^D.
# So do those of a complete graph, whose number of sites is a size of dimension 1.
_MEAN_FIELDS = (
    ("mean-field", 4, 1 / 2, 1 / 4, "Binder, Nauenberg, Privman and Young, PRB 31, 1498 (1985)"),
    ("mean-field-percolation", 6, 1 / 3, 1 / 3, _MEAN_PERCOLATION),
    ("mean-field-directed-percolation", 4, 1 / 2, 1 / 2, _MEAN_DIRECTED),
)
_ALIASES = {
    **{"o1": "ising", "potts2": "ising", "o2": "xy", "bkt": "xy", "o3": "heisenberg"},
    **{"potts": "potts3", "3statepotts": "potts3", "4statepotts": "potts4"},
    **{"dp": "directedpercolation", "anderson": "andersonorthogonal"},
}
_HIGHEST_LISTED = 6


def classes_of(dim: int) -> list[UniversalityClass]:
    """Those of one dimension."""
    found = [known for known in _PUBLISHED if known.dim == dim]
    for family, upper, c1, order, source in _MEAN_FIELDS:
        if dim == 1 or dim >= upper:
            known = _exact(family, dim, c1 * dim, order * dim, f"exact; {source}")
            known = known._replace(length=dim / upper)
            if "directed" in family:  # z is D/2
                found.append(known._replace(span=(1.5 * dim, 0.0), has_eta=False))
            else:
                found.append(known._replace(has_eta=dim == upper))
    if dim in (2, 3):
        landau = _exact("mean-field", dim, 2, 1, "exact; Landau's theory")
        found.append(landau._replace(span=(4.0, 0.0)))
    return found


def find_class(name: str, dim: int | None) -> UniversalityClass:
    """By its name, in which the dimension may stand first or last, or be left to ``dim``."""
    text = name.lower()
    named = re.search(r"^(\d+)d|(\d)d$", text)
    family = re.sub("[^a-z0-9]", "", text if named is None else text.replace(named[0], ""))
    if named and dim not in (None, own := int(named[1] or named[2])):
        raise InputError(f"the class {name!r} has dimension {own}, but dim is {dim}")
    dim = int(named[1] or named[2]) if named else dim
    dims = [dim] if dim else range(1, _HIGHEST_LISTED + 1)
    listed = [known for each in dims for known in classes_of(each)]
    found = [k for k in listed if k.family.replace("-", "") == _ALIASES.get(family, family)]
    if not found:
        raise InputError(unknown_name("class", name, [known.name for known in listed]))
    if len(found) > 1:
        choices = ", ".join(known.name for known in found)
        raise InputError(
            f"the class {name!r} needs its dimension: add --dim, or name one of {choices}"
        )
    return found[0]


class Role(NamedTuple):
    """A kind of observable, for which c2 = dim D + order beta/nu + thermal c1 + lengths.

    ``names`` matches those of its columns. ``rarity`` is -2 ln of its odds for any other name.
    In the c2 of a response, D stands for the class's ``span``. ``lengths`` counts powers of the
    correlation length.
    """

    title: str
    formula: str
    names: str
    rarity: float
    dim: int = 0
    order: int = 0
    thermal: int = 0
    lengths: int = 0
    is_response: bool = False

    def c2(self, known: UniversalityClass) -> Figure | None:
        """In a class, if that has such an observable."""
        if self.lengths < 0 and known.length != 1:  # a gap then follows no correlation length
            return None
        dim = known.span if self.is_response and known.span else (known.dim, 0.0)
        parts = (self.dim, dim), (self.order, known.order), (self.thermal, known.c1)
        terms = [(n, x) for n, x in parts if n]
        figures = [(n * x[0], abs(n) * x[1]) for n, x in terms if x is not None]
        if len(figures) < len(terms):
            return None
        value = self.lengths * known.length + sum(value for value, _ in figures)
        return value, sum(error for _, error in figures)

    @property
    def is_telling(self) -> bool:
        """Whether its c2 differs between classes."""
        return bool(self.order or self.thermal)


_M = r"(abs_?)?m(_?abs)?|\|m\||mag[a-z]*|order.*"
_CHI, _HEAT = r"chi|χ|sus[a-z]*", r"c_?v|(specific_?)?heat"
ORDER = Role("an order parameter", "-beta/nu", _M, 0, order=-1)
SUSCEPTIBILITY = Role("a susceptibility", "gamma/nu", _CHI, 0, dim=1, order=-2, is_response=True)
ROLES = (
    ORDER,
    SUSCEPTIBILITY,
    # Out of equilibrium it differs from the susceptibility, whose name it often has.
    Role("the order parameter's variance", "D - 2 beta/nu", _CHI, 1, dim=1, order=-2),
    Role("dimensionless", "0", r"binder.*|u_?4", 0),
    Role("a squared order parameter", "-2 beta/nu", r"m\^?2", 4, order=-2),
    Role("a cluster's mass", "D - beta/nu", r"mass", 4, dim=1, order=-1),
    Role("a specific heat", "alpha/nu", _HEAT, 4, dim=-1, thermal=2, is_response=True),
    Role("a slope in T", "1/nu", r"slope", 6, thermal=1),
    Role("a length", "1", r"xi|ξ", 4, lengths=1),
    Role("a gap", "-1", r"gap", 4, lengths=-1),
)
# No observable, but its exponent ch follows from a class as a c2 does.
FIELD = Role("the field of the order parameter", "D - beta/nu", "", 0, 1, -1, is_response=True)
_RECOGNISED = 3.0, 0.03  # the errors, and the amount beyond them, by which c2 may miss
_MISNAMED = 0.5  # the miss from which a column is not what its name says


def role_of(
    name: str,
    c2: Measured,
    classes: list[UniversalityClass],
    misfit: Callable[[UniversalityClass], float],
) -> Role | None:
    """By the column's name, or else by the class that explains c2 best, or else by its sign.

    ``misfit`` is a class's chi-square in the other exponents.
    """
    cases = [(role, known, x) for role in ROLES for known in classes if (x := role.c2(known))]
    errors, slack = _RECOGNISED
    named = [case for case in cases if re.fullmatch(case[0].names, name.lower().strip("<> "))]
    for candidates, reach in ((named, _MISNAMED), (cases, slack)):
        scores = {
            (c2.value - value) ** 2 / (c2.sd**2 + error**2) + role.rarity + misfit(known): role
            for role, known, (value, error) in candidates
            if abs(value - c2.value) < errors * c2.sd + reach
        }
        if scores:
            return scores[min(scores)]
    dim = classes[0].dim
    return ORDER if -dim / 2 < c2.value < 0 else SUSCEPTIBILITY if 1 < c2.value <= dim else None
