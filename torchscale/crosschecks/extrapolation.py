"""Limits at infinite size, under corrections in L^-c3 that are of order one at the lattice spacing.

Given c3, the strength of the corrections and the level of the noise, the model is linear and
Gaussian. So the posterior is a sum over a grid of those, and its draws are exact and independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchscale.errors import AnalysisError

DRAWS = 4000
TERMS = 4


class AmplitudePrior(NamedTuple):
    """A prior on the corrections: their strength at L = 1, and its weight before the data.

    ``lattice`` is taken for the smallest size, in case L is not in lattice spacings.
    """

    amplitude: float
    weight: float
    lattice: float | None = None


# These, and the widths of the prior of ln c3, are set by benchmarks/crosschecks.py.
MEMBERS = (
    AmplitudePrior(0.1, 0.1),
    AmplitudePrior(0.5, 0.35),
    AmplitudePrior(2.0, 0.45),
    AmplitudePrior(1.0, 0.1, 3.0),
)
_AROUND_C1, _WITHOUT_C1 = 0.5, (0.8, 0.7)  # the second is a centre and a width
_C3_NODES = np.linspace(-2.75, 2.75, 23)  # in widths
_SMALLEST_LATTICE = 2.0
_NOISE_FACTORS = np.r_[1.0, 2.0 * 2.5 ** np.arange(14)]
# The prior odds that the errors are too small by a factor are this over its cube. They fall so fast
# to keep the variance finite where the sizes are too few to tell.
_WRONG_ERRORS = 0.16


class Corrections(NamedTuple):
    """The grid of G priors on the corrections; the first three fields have shape (G,).

    Attributes:
        c3: The exponent of each node.
        member: Its index in ``MEMBERS``.
        log_prior: Its log weight.
        terms: From n sizes to the terms at them, each times its prior sd: shape (G, n, K).
        width: That of the prior of ln c3.
    """

    c3: np.ndarray
    member: np.ndarray
    log_prior: np.ndarray
    terms: Callable[[np.ndarray], np.ndarray]
    width: float

    def drawn_c3(self, nodes: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """c3 at some nodes, spread over their cells of the grid."""
        step = self.width * (_C3_NODES[1] - _C3_NODES[0])
        return self.c3[nodes] * np.exp(step * generator.uniform(-0.5, 0.5, len(nodes)))


def corrections(
    smallest: float, c1: float | None, c3: float | None = None, order: int = TERMS
) -> Corrections:
    """The first ``order`` powers of L^-c3. Unless it is given, c3 is log-normal about c1."""
    centre, width = _WITHOUT_C1 if c1 is None else (c1, _AROUND_C1)
    nodes = _C3_NODES if c3 is None and order else np.zeros(1)
    place, member = np.tile(nodes, len(MEMBERS)), np.arange(len(MEMBERS)).repeat(len(nodes))
    exponents = centre * np.exp(width * place) if c3 is None else np.full(len(place), c3)
    own = max(smallest, _SMALLEST_LATTICE)
    rows = np.array([(m.amplitude, m.weight, m.lattice or own) for m in MEMBERS])[member]
    amplitude, weight, lattice = rows.T
    powers = exponents[:, None, None] * np.arange(1, order + 1)

    def terms(sizes: np.ndarray) -> np.ndarray:
        spacings = lattice[:, None, None] * sizes[:, None] / smallest
        return amplitude[:, None, None] * spacings**-powers

    return Corrections(exponents, member, np.log(weight) - place**2 / 2, terms, width)


class Limit(NamedTuple):
    """The posterior of P unknowns.

    Attributes:
        draws: Shape (DRAWS, P).
        nodes: The node of the grid that each draw came from.
        mode: The unknowns at the likeliest node, ``best``.
        best: Its index.
        noise: The median factor on the errors.
        coefficients: Those of the terms there, in units of their prior sd.
        residuals: The leave-one-out residuals there, over their sd with that factor.
        log_likelihood: There.
        leading: The draws of the first term's coefficient, in units of its prior sd.
        chi2: The squared misfits at ``best``, over the errors as they were given.
        dof: The points, less the sum of their leverages.
    """

    draws: np.ndarray
    nodes: np.ndarray
    mode: np.ndarray
    best: int
    noise: float
    coefficients: np.ndarray
    residuals: np.ndarray
    log_likelihood: float
    leading: np.ndarray
    chi2: float
    dof: float


def extrapolate(
    y: np.ndarray,
    covariance: np.ndarray,
    design: np.ndarray,
    terms: np.ndarray,
    log_prior: np.ndarray,
    generator: np.random.Generator,
    errors_known: bool = True,
) -> Limit:
    """Solve y = design @ unknowns + terms @ standard normals + noise, with flat priors.

    Args:
        y: Shape (n,).
        covariance: Of the noise: shape (n, n), or (n,) for variances.
        design: Shape (n, P), or (G, n, P).
        terms: Shape (G, n, K).
        log_prior: Shape (G,).
        generator: For the draws.
        errors_known: If not, the covariance is only a lower bound, and its factor is learned.
    """
    count, unknowns, size = len(terms), design.shape[-1], design.shape[-1] + terms.shape[-1]
    whiten, log_volume = _whitening(covariance)
    parts = (design, terms, y[:, None])
    system = whiten(np.dstack([np.broadcast_to(p, (count, len(y), p.shape[-1])) for p in parts]))
    factors = _NOISE_FACTORS
    of_noise = np.log(np.where(factors > 1, _WRONG_ERRORS / factors**3, 1.0)) * errors_known

    # Square roots throughout: the normal equations would lose precise data to rounding.
    reduced = np.asarray(np.linalg.qr(system, mode="r"))[:, None] / factors[:, None, None]
    prior = np.diag(np.r_[np.zeros(unknowns), np.ones(size - unknowns), 0.0])
    prior = np.broadcast_to(prior, (count, len(factors), *prior.shape))
    solved = np.asarray(np.linalg.qr(np.concatenate([reduced, prior], -2), mode="r"))
    diagonal = np.abs(np.diagonal(solved, axis1=-2, axis2=-1))
    if not (np.isfinite(diagonal).all() and diagonal[..., :-1].all()):
        raise AnalysisError("the sizes do not determine a limit")
    logs = log_prior[:, None] + of_noise - len(y) * np.log(factors)
    logs = (logs - np.log(diagonal[..., :-1]).sum(-1) - diagonal[..., -1] ** 2 / 2).ravel()
    solved = solved.reshape(-1, size + 1, size + 1)

    shares = np.cumsum(np.exp(logs - logs.max()))
    picked = np.searchsorted(shares, shares[-1] * (generator.permutation(DRAWS) + 0.5) / DRAWS)
    distinct, which = np.unique(np.r_[picked, logs.argmax()], return_inverse=True)
    roots = np.linalg.inv(solved[distinct, :-1, :-1])
    targets = solved[picked, :-1, -1] + generator.standard_normal((DRAWS, size))
    draws = np.einsum("dpk,dk->dp", roots[which[:-1], : unknowns + 1], targets)
    draws, leading = draws[:, :unknowns], draws[:, unknowns:].sum(1)  # zeros if there is no term

    best, level = divmod(int(logs.argmax()), len(factors))
    root, factor = roots[which[-1]], factors[level]
    mode = root @ solved[logs.argmax(), :-1, -1]
    misfit = system[best, :, -1] - system[best, :, :-1] @ mode
    leverage = np.square(system[best, :, :-1] @ root / factor).sum(1)
    log_volume += len(y) * np.log(factor * np.sqrt(2 * np.pi))
    likelihood = float(-np.square(misfit / factor).sum() / 2 - log_volume)
    nodes, noise = picked // len(factors), float(np.median(factors[picked % len(factors)]))
    residuals = misfit / np.sqrt(np.maximum(1 - leverage, 1e-12)) / noise
    return Limit(
        draws,
        nodes,
        mode[:unknowns],
        best,
        noise,
        mode[unknowns:],
        residuals,
        likelihood,
        leading,
        chi2=float(misfit @ misfit),
        dof=float(len(y) - leverage.sum()),
    )


def _whitening(covariance: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """What makes the noise white, and half the log determinant of the covariance."""
    if covariance.ndim == 1:
        return lambda rows: rows / np.sqrt(covariance)[:, None], np.log(covariance).sum() / 2
    scale = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    variances = variances.clip(1e-6)
    matrix = (axes / np.sqrt(variances)) @ axes.T / scale
    return lambda rows: matrix @ rows, np.log(variances).sum() / 2 + np.log(scale).sum()
