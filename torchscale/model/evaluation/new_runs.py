"""This module predicts the loss of a training run that has not been made yet."""

import torch
from torch import Tensor

from torchscale.model.evaluation.conditioned import Conditioned, Moments
from torchscale.model.frame import Points

# Real recipes leave their own law as they grow, in ways that the smaller runs do not show. So a
# prediction beyond the table takes a random walk. Its step for each e-fold is a multiple of the
# scatter within the table, up to a share of the loss. See benchmarks/language_models.py.
_STEP_OVER_SCATTER = 4.0
_LARGEST_STEP = 0.01
_AT_ONCE = 256  # the most runs in one prediction, since their scatter is a dense matrix


def predict_run(process: Conditioned, L: Tensor, T: Tensor) -> Moments:
    """Predict the mean and the variance of the loss of new runs, whose L and T have shape (n,).

    The variance includes the scatter between runs, the noise, and the walk beyond the table.
    """
    pieces = list(map(process.predict_observable, L.split(_AT_ONCE), T.split(_AT_ONCE)))
    loss = torch.cat([piece.mean for piece in pieces])
    variance = torch.cat([piece.spread for piece in pieces])
    part, p = process.part, process.p
    points = process.frame.points(L, T)
    learned = p["noise"] * part.level.a_half * part.scale(points, p).log_scale.exp()
    quoted = process.relative_error * p.get("error_scale", 1.0) * loss
    noise = learned.square() + quoted.square()
    scatter = loss.square() * sum(p[f"scatter_{kind}"].square() for kind in ("size", "run", "seed"))
    step = torch.minimum(_STEP_OVER_SCATTER * (noise + scatter).sqrt(), _LARGEST_STEP * loss)
    return Moments(loss, variance + noise + step.square() * _measure_reach(process.points, points))


def _measure_reach(fitted: Points, wanted: Points) -> Tensor:
    """Return the most e-folds by which L, T, L T or T / L lies outside its fitted range, (n,)."""
    known, new = (
        torch.stack([points.L, points.T, points.L * points.T, points.T / points.L]).log()
        for points in (fitted, wanted)
    )
    low, high = known.aminmax(dim=-1, keepdim=True)
    return torch.maximum(low - new, new - high).amax(0).clamp_min(0)
