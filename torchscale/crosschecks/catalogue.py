"""This module lists the known universality classes, with their published exponents.

It also lists the kinds of observable, called roles, and says what c2 each of them has in a class.
Throughout, D is the dimension.
"""

import re
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from torchscale.errors import InputError, describe_unknown_name
from torchscale.results.records import Measured

Figure = tuple[float, float]  # A figure is a published value and its error.


class UniversalityClass(NamedTuple):
    """A UniversalityClass holds the exponents of one class in one dimension.

    Attributes:
        family: Its name without the dimension.
        dim: The dimension. For directed percolation it counts space alone.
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
        """Return what results and ``--class`` call this class, such as ``ising-3d``."""
        return f"{self.family}-{self.dim}d"


def _make_exact(family: str, dim: int, c1: float, order: float, source: str) -> UniversalityClass:
    return UniversalityClass(family, dim, (c1, 0.0), (order, 0.0), source)


def _make_potts(
    family: str, c1: float, order: float, omega: float, source: str
) -> UniversalityClass:
    """Make the class of a two-dimensional Potts model. ``source`` is that of its omega."""
    return _make_exact(family, 2, c1, order, _POTTS)._replace(omega=omega, omega_source=source)


def _invert(nu: float, error: float) -> Figure:
    return 1 / nu, error / nu**2


def _make_spin_class(
    family: str, nu: Figure, eta: Figure, omega: float, paper: str
) -> UniversalityClass:
    """Make a three-dimensional O(N) class, from the arXiv number of one of Hasenbusch's papers."""
    order, source = ((1 + eta[0]) / 2, eta[1] / 2), f"Hasenbusch, arXiv:{paper}"
    return UniversalityClass(family, 3, _invert(*nu), order, source, omega=omega)


def _make_directed(dim: int, nu: Figure, beta: Figure, z: Figure, source: str) -> UniversalityClass:
    """Make a class of directed percolation.

    The response to a field adds up over time as well, so z counts as further dimensions in
    ``span``.
    """
    error = (beta[1] ** 2 + (beta[0] * nu[1] / nu[0]) ** 2) ** 0.5 / nu[0]
    order = beta[0] / nu[0], error
    return UniversalityClass(
        "directed-percolation", dim, _invert(*nu), order, source, (dim + z[0], z[1]), has_eta=False
    )


def _make_anderson(symmetry: str, dim: int, nu: Figure, source: str) -> UniversalityClass:
    return UniversalityClass(f"anderson-{symmetry}", dim, _invert(*nu), None, source)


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
    _make_potts(
        "ising", 1, 1 / 8, 2.0, "Caselle, Hasenbusch, Pelissetto and Vicari, cond-mat/0106372"
    ),
    _make_potts("potts3", 6 / 5, 2 / 15, 4 / 5, "Nienhuis, J. Phys. A 15, 199 (1982)"),
    _make_exact("potts4", 2, 3 / 2, 1 / 8, _POTTS),  # Its corrections are logarithms.
    _make_potts("percolation", 3 / 4, 5 / 48, 3 / 2, "Ziff, arXiv:1101.0807"),
    UniversalityClass("xy", 2, None, (1 / 8, 0.0), _BKT),
    _make_spin_class("ising", (0.63002, 1e-4), (0.03627, 1e-4), 0.832, "1004.4486"),
    _make_spin_class("xy", (0.67169, 7e-5), (0.03810, 8e-5), 0.789, "1910.05916"),
    _make_spin_class("heisenberg", (0.71164, 1e-4), (0.03784, 5e-5), 0.759, "2005.04448"),
    _make_spin_class("o4", (0.74817, 2e-4), (0.03624, 8e-5), 0.755, "2112.03783"),
    UniversalityClass("percolation", 3, (1.1410, 1.5e-3), (0.47705, 1.5e-4), _PERCOLATION_3D),
    UniversalityClass("percolation", 4, (1.461, 5e-3), (4 - 3.0446, 7e-4), _PERCOLATION_4D),
    UniversalityClass("percolation", 5, (1.743, 1e-2), (5 - 3.5260, 1.4e-3), _PERCOLATION_4D),
    _make_directed(1, (1.096854, 4e-6), (0.276486, 8e-6), (1.580745, 1e-5), _JENSEN),
    _make_directed(2, (0.734, 4e-3), (0.584, 4e-3), (1.76, 3e-2), _DIRECTED),
    _make_directed(3, (0.581, 5e-3), (0.81, 1e-2), (1.90, 1e-2), _DIRECTED),
    _make_anderson("orthogonal", 3, (1.571, 4e-3), "Slevin and Ohtsuki, arXiv:1307.4483"),
    _make_anderson("unitary", 3, (1.437, 6e-3), _WIGNER_DYSON),
    _make_anderson("symplectic", 3, (1.383, 1.2e-2), _WIGNER_DYSON),
    _make_anderson(
        "symplectic", 2, (2.73, 2e-2), "Asada, Slevin and Ohtsuki, arXiv:cond-mat/0204544"
    ),
    _make_anderson("quantum-hall", 2, (2.609, 7e-3), _QUANTUM_HALL),
)
# From the upper critical dimension on, with periodic boundaries, sizes enter as the volume L^D.
# So do those of a complete graph, whose number of sites is a size of dimension 1.
# Each entry has a family, its upper critical dimension, c1 and beta/nu over D, and a source.
_MEAN_FIELDS = (
    ("mean-field", 4, 1 / 2, 1 / 4, "Binder, Nauenberg, Privman and Young, PRB 31, 1498 (1985)"),
    ("mean-field-percolation", 6, 1 / 3, 1 / 3, _MEAN_PERCOLATION),
    ("mean-field-directed-percolation", 4, 1 / 2, 1 / 2, _MEAN_DIRECTED),
)
_ALIASES = {
    "o1": "ising",
    "potts2": "ising",
    "o2": "xy",
    "bkt": "xy",
    "o3": "heisenberg",
    "potts": "potts3",
    "3statepotts": "potts3",
    "4statepotts": "potts4",
    "dp": "directedpercolation",
    "anderson": "andersonorthogonal",
}
_HIGHEST_SEARCHED = 6  # A name without a dimension is sought up to this one.


def list_classes(dim: int) -> list[UniversalityClass]:
    """List the classes of one dimension: the published ones, and those of mean-field theory."""
    classes = [known for known in _PUBLISHED if known.dim == dim]
    for family, upper, c1, order, source in _MEAN_FIELDS:
        if dim == 1 or dim >= upper:
            known = _make_exact(family, dim, c1 * dim, order * dim, f"exact; {source}")
            known = known._replace(length=dim / upper)
            if "directed" in family:  # Its z is D/2, which adds to the span.
                classes.append(known._replace(span=(1.5 * dim, 0.0), has_eta=False))
            else:
                classes.append(known._replace(has_eta=dim == upper))
    if dim in (2, 3):
        landau = _make_exact("mean-field", dim, 2, 1, "exact; Landau's theory")
        classes.append(landau._replace(span=(4.0, 0.0)))
    return classes


def find_class(name: str, dim: int | None) -> UniversalityClass:
    """Find a class by its name.

    Case and punctuation do not matter. The dimension may stand first or last, as in "3D Ising" or
    "ising-3d". It may also be given as ``dim``, or be left out if the family has only one.

    Raises:
        InputError: No class has that name, several have it, or its dimension is not ``dim``.
    """
    text = name.lower()
    if match := re.search(r"^(\d+)d|(\d)d$", text):
        named_dim = int(match[1] or match[2])
        if dim is not None and dim != named_dim:
            raise InputError(f"the class {name!r} has dimension {named_dim}, but dim is {dim}")
        text, dim = text.replace(match[0], ""), named_dim
    family = re.sub("[^a-z0-9]", "", text)
    family = _ALIASES.get(family, family)
    dims = [dim] if dim else range(1, _HIGHEST_SEARCHED + 1)
    listed = [known for searched in dims for known in list_classes(searched)]
    classes = [known for known in listed if known.family.replace("-", "") == family]
    if not classes:
        raise InputError(describe_unknown_name("class", name, [known.name for known in listed]))
    if len(classes) > 1:
        choices = ", ".join(known.name for known in classes)
        raise InputError(
            f"the class {name!r} needs its dimension: add --dim, or name one of {choices}"
        )
    return classes[0]


class Role(NamedTuple):
    """A Role is a kind of observable, such as a susceptibility.

    In any class its c2 is dim * D + order * beta/nu + thermal * c1 + lengths * (the c2 of a
    correlation length), with the whole numbers below.

    Attributes:
        title: What a note calls it.
        formula: Its c2, as a note writes it.
        names: A regular expression that matches the usual names of its columns.
        rarity: A penalty on guessing this role, which is -2 ln of its odds.
        dim: The factor of D.
        order: The factor of beta/nu.
        thermal: The factor of c1.
        lengths: The power of the correlation length that it is.
        is_response: Whether it is a response to a field. D then stands for the class's ``span``.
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

    def compute_c2(self, known: UniversalityClass) -> Figure | None:
        """Return this role's c2 in a class, or ``None`` if the class has no such observable."""
        if self.lengths < 0 and known.length != 1:  # A gap then follows no correlation length.
            return None
        dim = known.span if self.is_response and known.span else (known.dim, 0.0)
        values, errors = [], []
        for factor, figure in (self.dim, dim), (self.order, known.order), (self.thermal, known.c1):
            if factor == 0:
                continue
            if figure is None:
                return None
            values.append(factor * figure[0])
            errors.append(abs(factor) * figure[1])
        return self.lengths * known.length + sum(values), sum(errors)

    @property
    def depends_on_class(self) -> bool:
        """Return whether this role's c2 differs between classes, and so can tell them apart."""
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
# The field is no observable, but its exponent ch follows from a class as a c2 does.
FIELD = Role(
    "the field of the order parameter", "D - beta/nu", "", 0, dim=1, order=-1, is_response=True
)
# A c2 may miss that of a role by _MOST_ERRORS errors and a slack. The slack is large if the name of
# the column suits the role.
_MOST_ERRORS, _SLACK, _SLACK_IF_NAMED = 3.0, 0.03, 0.5


def guess_role(
    name: str,
    c2: Measured,
    classes: list[UniversalityClass],
    measure_misfit: Callable[[UniversalityClass], float],
) -> Role | None:
    """Guess what kind of observable a column is, or return ``None`` if nothing suits it.

    The roles that its name suggests are tried first, and then all roles, each in every class. If no
    class explains its c2, the sign and the magnitude of c2 decide.

    Args:
        name: The name of the column.
        c2: The estimate of its power of L.
        classes: The classes of the system's dimension.
        measure_misfit: A function that gives the chi-square of a class in the other exponents.
    """
    named = [role for role in ROLES if re.fullmatch(role.names, name.lower().strip("<> "))]
    for roles, slack in ((named, _SLACK_IF_NAMED), (ROLES, _SLACK)):
        role_by_score = {}
        for role, known in product(roles, classes):
            if (figure := role.compute_c2(known)) is None:
                continue
            value, error = figure
            if abs(value - c2.value) < _MOST_ERRORS * c2.sd + slack:
                chi2 = (c2.value - value) ** 2 / (c2.sd**2 + error**2)
                role_by_score[chi2 + role.rarity + measure_misfit(known)] = role
        if role_by_score:
            return role_by_score[min(role_by_score)]
    dim = classes[0].dim
    if -dim / 2 < c2.value < 0:
        return ORDER
    if 1 < c2.value <= dim:
        return SUSCEPTIBILITY
    return None
