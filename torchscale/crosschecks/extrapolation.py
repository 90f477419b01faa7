"""This module extrapolates values at finite sizes to their limit at infinite size.

The values have corrections in powers of L^-c3, which are of order one at the lattice spacing. Given
c3, the strength of the corrections and the level of the noise, that model is linear and Gaussian.
So the posterior is a sum over a grid of those three, and its draws are exact and independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchscale.errors import AnalysisError

DRAWS = 4000  # Every limit gets this many draws.
TERMS = 4  # By default the corrections have this many powers of L^-c3.


class AmplitudePrior(NamedTuple):
    """An AmplitudePrior is one of the priors on the strength of the corrections.

    Attributes:
        amplitude: The sd of each term at the lattice spacing.
        weight: The weight of this prior before the data.
        lattice: The number of lattice spacings that the smallest size is taken to have, in case L
            is in other units. With ``None``, it is that size itself.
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
_WIDTH_AROUND_C1 = 0.5  # If c1 is known, ln c3 is normal about ln c1, with this sd.
_MEDIAN_WITHOUT_C1, _WIDTH_WITHOUT_C1 = 0.8, 0.7  # Otherwise c3 has this median, and ln c3 this sd.
_C3_NODES = np.linspace(-2.75, 2.75, 23)  # The grid of ln c3 is in units of that sd.
_SMALLEST_LATTICE = 2.0  # The smallest size is taken to have at least this many lattice spacings.
# The errors may be too small by any of these factors.
_NOISE_FACTORS = np.r_[1.0, 2.0 * 2.5 ** np.arange(14)]
# The prior odds that the errors are too small by a factor are this over its cube. They fall so fast
# to keep the variance finite where the sizes are too few to tell.
_WRONG_ERRORS = 0.16


class Corrections(NamedTuple):
    """Corrections holds a grid of G priors on the corrections, one for each c3 and each strength.

    Attributes:
        c3: The exponent of each node, with shape (G,).
        member: The index in ``MEMBERS`` of each node's strength, with shape (G,).
        log_prior: The log weight of each node, with shape (G,).
        compute_terms: A function from n sizes to the K terms at them, each multiplied by the sd of
            its prior. Its result has shape (G, n, K).
        width: The sd of the prior of ln c3.
    """

    c3: np.ndarray
    member: np.ndarray
    log_prior: np.ndarray
    compute_terms: Callable[[np.ndarray], np.ndarray]
    width: float

    def draw_c3(self, nodes: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Draw a c3 for each of some nodes, uniformly in ln c3 over its cell of the grid."""
        step = self.width * (_C3_NODES[1] - _C3_NODES[0])
        return self.c3[nodes] * np.exp(step * generator.uniform(-0.5, 0.5, len(nodes)))


def make_corrections(
    smallest: float, c1: float | None, c3: float | None = None, order: int = TERMS
) -> Corrections:
    """Make the grid of priors for the first ``order`` powers of L^-c3.

    ``smallest`` is the smallest size. Unless ``c3`` holds that exponent, it has a log-normal prior,
    which is centred on ``c1`` if that is known.
    """
    if c1 is None:
        median, width = _MEDIAN_WITHOUT_C1, _WIDTH_WITHOUT_C1
    else:
        median, width = c1, _WIDTH_AROUND_C1
    nodes = _C3_NODES if c3 is None and order > 0 else np.zeros(1)
    offsets = np.tile(nodes, len(MEMBERS))
    member = np.arange(len(MEMBERS)).repeat(len(nodes))
    exponents = median * np.exp(width * offsets) if c3 is None else np.full(len(offsets), c3)
    usual_lattice = max(smallest, _SMALLEST_LATTICE)
    priors = [(prior.amplitude, prior.weight, prior.lattice or usual_lattice) for prior in MEMBERS]
    amplitude, weight, lattice = np.array(priors)[member].T
    powers = exponents[:, None, None] * np.arange(1, order + 1)

    def compute_terms(sizes: np.ndarray) -> np.ndarray:
        spacings = lattice[:, None, None] * sizes[:, None] / smallest
        return amplitude[:, None, None] * spacings**-powers

    return Corrections(exponents, member, np.log(weight) - offsets**2 / 2, compute_terms, width)


class Limit(NamedTuple):
    """A Limit holds the posterior of P unknowns.

    Attributes:
        draws: The draws of the unknowns, with shape (DRAWS, P).
        nodes: The node of the grid that each draw came from.
        mode: The unknowns at the likeliest node.
        best: The index of that node.
        noise: The median factor on the errors.
        coefficients: The coefficients of the terms at the likeliest node, in units of their prior
            sd.
        residuals: The leave-one-out residuals there, over their sd with the factor ``noise``.
        log_likelihood: The log likelihood there.
        leading: The draws of the first term's coefficient, in units of its prior sd.
        chi2: The squared misfits at the likeliest node, over the errors as they were given.
        dof: The number of points, less the sum of their leverages.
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
    """Solve y = design @ unknowns + terms @ coefficients + noise, averaged over a grid of G nodes.

    The P unknowns have flat priors, and the K coefficients are standard normal.

    Args:
        y: The n values, with shape (n,).
        covariance: The covariance of the noise with shape (n, n), or its variances with shape (n,).
        design: The factors of the unknowns, with shape (n, P) or (G, n, P).
        terms: The terms of the corrections at each node, with shape (G, n, K).
        log_prior: The log weight of each node, with shape (G,).
        generator: The source of the draws.
        errors_known: Whether the covariance was quoted, and so is probably right. If not, it is
            only a lower bound, and every factor on it is as likely as any other.

    Raises:
        AnalysisError: The values do not determine the unknowns.
    """
    unknowns = design.shape[-1]
    whiten, log_volume = _make_whitening(covariance)
    # For each node, the system has the columns of the unknowns, then those of the terms, then y.
    blocks = [
        np.broadcast_to(block, (len(terms), len(y), block.shape[-1]))
        for block in (design, terms, y[:, None])
    ]
    system = whiten(np.dstack(blocks))
    solved, log_weights = _solve_each_case(system, unknowns, log_prior, errors_known)
    likeliest = int(log_weights.argmax())

    # The cases are picked at evenly spaced quantiles of their weights, in a random order.
    shares = np.cumsum(np.exp(log_weights - log_weights.max()))
    picked = np.searchsorted(shares, shares[-1] * (generator.permutation(DRAWS) + 0.5) / DRAWS)
    # Each case that is needed is inverted only once, which gives a root of its covariance.
    distinct, which = np.unique(np.r_[picked, likeliest], return_inverse=True)
    roots = np.linalg.inv(solved[distinct, :-1, :-1])
    targets = solved[picked, :-1, -1] + generator.standard_normal((DRAWS, roots.shape[-1]))
    draws = np.einsum("dpk,dk->dp", roots[which[:-1], : unknowns + 1], targets)
    leading = draws[:, unknowns] if terms.shape[-1] > 0 else np.zeros(DRAWS)

    best, level = divmod(likeliest, len(_NOISE_FACTORS))
    root, factor = roots[which[-1]], _NOISE_FACTORS[level]
    mode = root @ solved[likeliest, :-1, -1]
    misfit = system[best, :, -1] - system[best, :, :-1] @ mode
    leverage = np.square(system[best, :, :-1] @ root / factor).sum(1)
    log_volume += len(y) * np.log(factor * np.sqrt(2 * np.pi))
    nodes, levels = np.divmod(picked, len(_NOISE_FACTORS))
    noise = float(np.median(_NOISE_FACTORS[levels]))
    return Limit(
        draws=draws[:, :unknowns],
        nodes=nodes,
        mode=mode[:unknowns],
        best=best,
        noise=noise,
        coefficients=mode[unknowns:],
        residuals=misfit / np.sqrt(np.maximum(1 - leverage, 1e-12)) / noise,
        log_likelihood=float(-np.square(misfit / factor).sum() / 2 - log_volume),
        leading=leading,
        chi2=float(misfit @ misfit),
        dof=float(len(y) - leverage.sum()),
    )


def _solve_each_case(
    system: np.ndarray, unknowns: int, log_prior: np.ndarray, errors_known: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Solve a whitened system in every case, which is a node with one factor on the errors.

    Returns:
        The triangular factor R of each case's system, with the prior of the coefficients added as
        further rows, and the log posterior weight of each case. The last column of R is that of y.
    """
    factors, columns = _NOISE_FACTORS, system.shape[-1]
    of_factors = np.zeros(len(factors))
    if errors_known:
        of_factors = np.log(np.where(factors > 1, _WRONG_ERRORS / factors**3, 1.0))
    # This uses QR throughout, because the normal equations would lose precise data to rounding.
    reduced = np.asarray(np.linalg.qr(system, mode="r"))[:, None] / factors[:, None, None]
    prior = np.diag(np.r_[np.zeros(unknowns), np.ones(columns - unknowns - 1), 0.0])
    prior = np.broadcast_to(prior, (len(system), len(factors), *prior.shape))
    solved = np.asarray(np.linalg.qr(np.concatenate([reduced, prior], -2), mode="r"))
    # The last entry of the diagonal is the root of chi-square. The others give the determinant.
    diagonal = np.abs(np.diagonal(solved, axis1=-2, axis2=-1))
    if not (np.isfinite(diagonal).all() and diagonal[..., :-1].all()):
        raise AnalysisError("the sizes do not determine a limit")
    logs = log_prior[:, None] + of_factors - system.shape[1] * np.log(factors)
    logs = logs - np.log(diagonal[..., :-1]).sum(-1) - diagonal[..., -1] ** 2 / 2
    return solved.reshape(-1, columns, columns), logs.ravel()


def _make_whitening(covariance: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """Return a function that makes the noise of some rows white, and half its log determinant."""
    if covariance.ndim == 1:
        return lambda rows: rows / np.sqrt(covariance)[:, None], np.log(covariance).sum() / 2
    scale = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    variances = variances.clip(1e-6)
    matrix = (axes / np.sqrt(variances)) @ axes.T / scale
    return lambda rows: matrix @ rows, np.log(variances).sum() / 2 + np.log(scale).sum()
