"""This module measures how well a fit describes its rows.

It gives chi-square, the leave-one-out residuals, the scatter about the fit, and how well each size
is predicted from the others. All of them are those of the best member, at its maximum.
"""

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
_NORMAL_QUANTILE = 1.2816  # The modulus of a standard normal number is below this 80% of the time.


def collect_leave_one_out(pool: Pool) -> Tensor:
    """Return each row's standardised leave-one-out residual, or NaN if the row was not fitted."""
    residuals = torch.full_like(pool.posterior.data.A, torch.nan)
    for process in pool.processes:
        residuals[process.rows] = process.residuals.leave_one_out
    return residuals


def measure_goodness(pool: Pool, by_size: bool = False) -> Goodness:
    """Summarise the residuals of a fit.

    With ``by_size``, each size is also predicted from the others, at the cost of a factorisation.
    """
    data = pool.posterior.data
    rows = torch.cat([process.rows for process in pool.processes])
    fields = zip(*(process.residuals for process in pool.processes), strict=True)
    left_out, _, noise, white = (torch.cat(field).cpu().numpy() for field in fields)
    dA = data.dA[rows].cpu().numpy()
    rms = float(np.sqrt(np.mean(left_out**2)))

    scatter = None
    quoted = dA > 0
    if quoted.any():
        # Both figures are quantiles, since a few tiny errors mean little. The first is that of a
        # typical point. The second notices a misfit that only the precise tails of a curve have.
        typical = rms * np.median(noise[quoted] / dA[quoted])
        tails = np.quantile(np.abs((white * noise)[quoted] / dA[quoted]), 0.8) / _NORMAL_QUANTILE
        scatter = float(max(typical, tails))

    before, after = white[_pair_neighbours(data, rows)]
    smoothness = float(before @ after / max(np.linalg.norm(before) * np.linalg.norm(after), 1e-300))
    sizes = _predict_each_size(pool) if by_size else ()
    return Goodness(rms, float(np.abs(left_out).max()), scatter, smoothness, sizes)


def _pair_neighbours(data: ScalingData, rows: Tensor) -> np.ndarray:
    """Pair each of some rows with the next of its size. Return their positions, shape (2, pairs).

    The rows come curve by curve. With a second variable, the next is the nearest of the later ones.
    """
    L, part = (column[rows].cpu().numpy() for column in (data.L, data.part))
    ends = np.flatnonzero((np.diff(L) != 0) | (np.diff(part) != 0)) + 1
    pairs = []
    for curve in np.split(np.arange(len(rows)), ends):
        following = curve[1:]
        if data.scans_h:
            distances = measure_distances(data, rows.cpu().numpy()[curve])
            distances[np.tril_indices(len(curve))] = np.inf
            following = curve[distances[:-1].argmin(1)]
        pairs.append([curve[:-1], following])
    return np.hstack(pairs)


def measure_chi_square(pool: Pool, rows: Tensor | None = None) -> dict[str, float]:
    """Return the best member's ``chi2``, ``dof`` and ``p_value``, or nothing if nothing is tested.

    They are those of the fitted rows, unless ``rows`` is a mask of others.
    """
    best = pool.best
    if rows is None:
        posterior, processes = pool.posterior, pool.processes
    else:
        posterior, values = pool.posterior.variant(rows), best.get_values(0)
        processes = [Conditioned(posterior, n, values) for n in range(len(posterior.parts))]
    chi2, dof = compute_chi_square(posterior, processes)
    point, factor = best.modes.points[0], best.modes.factors[0]
    dof -= count_effective_parameters(posterior, point, factor, best.cases.variation)
    return judge_chi_square(chi2, dof)


def is_smooth(goodness: Goodness, points: int) -> bool:
    """Return whether neighbouring misfits agree more than independent errors could by chance."""
    by_chance = policy.SMOOTHNESS_FROM_ZERO / math.sqrt(points)
    return goodness.smoothness > max(policy.LEAST_SMOOTHNESS, by_chance)


def misses_smoothly(goodness: Goodness, points: int) -> bool:
    """Return whether the misfit exceeds the errors and varies smoothly, which noise would not.

    In a table without errors, any smooth misfit counts.
    """
    return is_smooth(goodness, points) and (goodness.scatter or math.inf) > policy.MISFIT


def _predict_each_size(pool: Pool) -> tuple[tuple[float, float], ...]:
    """Predict each size from the others, and return pairs of L and the rms miss over its error.

    If there are very many sizes, only an even selection of them is predicted.
    """
    sizes = pool.posterior.data.L[pool.posterior.rows].unique().tolist()
    stride = math.ceil(len(sizes) / _MOST_HELD_OUT_SIZES)
    scores = []
    for size in sizes[::stride]:
        misses = []
        for process in pool.processes:
            rows = size == process.points.L
            if rows.any() and not rows.all():
                misses.append(process.compute_held_out_pulls(rows))
        if not misses:
            continue
        rms = torch.cat(misses).square().mean().sqrt()
        if rms.isfinite():
            scores.append((size, float(rms)))
    return tuple(scores)
