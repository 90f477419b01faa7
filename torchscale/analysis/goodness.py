"""Goodness of fit: chi-square, leave-one-out residuals, scatter, and held-out sizes."""

import math

import numpy as np
import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.data.scaling_data import ScalingData
from torchscale.data.thinning import measure_distances
from torchscale.fitting.pool import Pool
from torchscale.fitting.uncertainty import judge_chi_square
from torchscale.model.evaluation.chi_square import compute_chi_square, count_effective_parameters
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.results.records import Goodness

_MOST_HELD_OUT_SIZES = 12
_NORMAL_QUANTILE = 1.2816  # 80% of a standard normal lie within it


def collect_leave_one_out(pool: Pool) -> Tensor:
    """Each row's standardised leave-one-out residual; NaN for a row that was not fitted."""
    residuals = torch.full_like(pool.posterior.data.A, torch.nan)
    for process in pool.processes:
        residuals[process.rows] = process.residuals.leave_one_out
    return residuals


def measure_goodness(pool: Pool, by_size: bool = False) -> Goodness:
    """Summarise a fit's residuals. Holding out sizes costs a factorisation for each."""
    data = pool.posterior.data
    rows = torch.cat([process.rows for process in pool.processes])
    fields = zip(*(process.residuals for process in pool.processes), strict=True)
    left_out, _, noise, white = (torch.cat(field).cpu().numpy() for field in fields)
    dA = data.dA[rows].cpu().numpy()
    rms = float(np.sqrt(np.mean(left_out**2)))

    scatter, quoted = None, dA > 0
    if quoted.any():
        # Quantiles, since a few tiny errors mean little. The first figure asks about a typical
        # point; the second notices a misfit in the precise tails alone.
        typical = rms * np.median(noise[quoted] / dA[quoted])
        tails = np.quantile(np.abs((white * noise)[quoted] / dA[quoted]), 0.8) / _NORMAL_QUANTILE
        scatter = float(max(typical, tails))

    before, after = white[_pair_neighbours(data, rows)]
    smoothness = float(before @ after / max(np.linalg.norm(before) * np.linalg.norm(after), 1e-300))
    sizes = _held_out_sizes(pool) if by_size else ()
    return Goodness(rms, float(np.abs(left_out).max()), scatter, smoothness, sizes)


def _pair_neighbours(data: ScalingData, rows: Tensor) -> np.ndarray:
    """Pair each of some rows with the next of its size, and give their places, shape (2, pairs).

    The rows come curve by curve. With a second variable, the next is the nearest of the later ones.
    """
    L, part = (column[rows].cpu().numpy() for column in (data.L, data.part))
    ends = np.flatnonzero((np.diff(L) != 0) | (np.diff(part) != 0)) + 1
    pairs = []
    for own in np.split(np.arange(len(rows)), ends):
        following = own[1:]
        if data.scans_h:
            distances = measure_distances(data, rows.cpu().numpy()[own])
            distances[np.tril_indices(len(own))] = np.inf
            following = own[distances[:-1].argmin(1)]
        pairs.append([own[:-1], following])
    return np.hstack(pairs)


def compare_with_errors(fit: Pool, rows: Tensor | None = None) -> dict[str, float]:
    """Give the best member's ``chi2``, ``dof`` and ``p_value``, on its own rows or on others."""
    best = fit.best
    if rows is None:
        posterior, processes = fit.posterior, fit.processes
    else:
        posterior, values = fit.posterior.variant(rows), best.values_of(0)
        processes = [Conditioned(posterior, n, values) for n in range(len(posterior.parts))]
    chi2, dof = compute_chi_square(posterior, processes)
    point, factor = best.modes.points[0], best.modes.factors[0]
    dof -= count_effective_parameters(posterior, point, factor, best.cases.variation)
    return judge_chi_square(chi2, dof)


def is_smooth(goodness: Goodness, points: int) -> bool:
    """Whether neighbouring misfits agree more than independent errors could by chance."""
    return goodness.smoothness > max(
        policy.LEAST_SMOOTHNESS, policy.SMOOTHNESS_FROM_ZERO / math.sqrt(points)
    )


def misses_smoothly(goodness: Goodness, points: int) -> bool:
    """Whether the misfit exceeds the errors and varies smoothly, which noise would not."""
    return is_smooth(goodness, points) and (goodness.scatter or math.inf) > policy.MISFIT


def _held_out_sizes(pool: Pool) -> tuple[tuple[float, float], ...]:
    sizes = pool.posterior.data.L[pool.posterior.rows].unique().tolist()
    scores = []
    for size in sizes[:: -(-len(sizes) // _MOST_HELD_OUT_SIZES)]:
        misses = [
            process.held_out(rows)
            for process in pool.processes
            if (rows := size == process.points.L).any() and not rows.all()
        ]
        if misses and (rms := torch.cat(misses).square().mean().sqrt()).isfinite():
            scores.append((size, float(rms)))
    return tuple(scores)
