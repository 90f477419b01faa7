"""This module has what the two ways of conditioning a Gaussian process on the data share.

The *latent* process is the function of which the measurements are noisy samples. ``Latent`` says
what ``Conditioned`` asks of it. ``fast_latent.py`` answers for the built-in kernel, and
``gpytorch_latent.py`` for any model.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchscale.model.definition.specification import Observable
from torchscale.model.frame import Points
from torchscale.model.laws.base import Scaled, Values


class Residuals(NamedTuple):
    """Residuals say how the fitted rows lie against the model. Each field has shape (N,).

    Attributes:
        leave_one_out: Each point's miss when it is left out, over its predicted spread.
        misfit: Each point less the fitted curve, in the units of A.
        noise: The sd of the noise that the model gives each point, in the units of A.
        white: The misfit over the noise, with the correlations of the noise taken out.
    """

    leave_one_out: Tensor
    misfit: Tensor
    noise: Tensor
    white: Tensor


class Latent(Protocol):
    """A Latent is one observable's process, given the data and one value of each parameter.

    Under a law that describes log A, every A here stands for log A.
    """

    def predict_combination(self, places: Scaled, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Predict n weighted sums of the process, in its normalised units.

        Args:
            places: The kernel's inputs, each of shape (J, n). Every sum runs over the first axis.
                x1 and xh may have shape (1, n) if they are the same along that axis.
            weights: The weight of each place, shape (J, n).

        Returns:
            The mean and the variance of each sum, both of shape (n,).
        """

    def predict_observable(
        self, points: Points, joint: bool, smooth: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Predict A without noise at n points.

        Args:
            points: Where to predict it.
            joint: Whether to return the covariance, and not only the variances.
            smooth: Whether to leave out the law's roughness and scatter as well.

        Returns:
            The mean, shape (n,), and the variances, (n,), or the covariance, (n, n).
        """

    def predict_held_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the masked rows, which have one size, from the rows of all other sizes.

        Returns:
            Each row's A less the predicted mean, and the variance of the prediction.
        """

    def compute_residuals(self) -> Residuals:
        """Compute how this observable's rows lie against the model."""

    def compute_freedom(self) -> list[Tensor]:
        """Compute how the misfits respond to A, as ``Conditioned.compute_freedom`` describes."""


def compute_misfits(alpha: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the fields ``misfit``, ``noise`` and ``white`` of ``Residuals`` for blocks of m rows.

    Args:
        alpha: The block's entries of Sigma^-1 y, shape (..., m).
        noise: The covariance of its noise, shape (..., m, m).
    """
    column = alpha.unsqueeze(-1)
    root, _ = torch.linalg.cholesky_ex(noise)
    misfit = (noise @ column)[..., 0]
    white = (root.mT @ column)[..., 0]
    return misfit, noise.diagonal(0, -2, -1).sqrt(), white


def compute_rough_variance(part: Observable, points: Points, p: Values) -> Tensor:
    """Compute the square of the law's roughness, shape (n,). It is zero if the law has none."""
    roughness = part.law.roughness(points, p)
    return torch.zeros_like(points.L) if roughness is None else roughness.square()


def compute_irregular_spread(part: Observable, points: Points, p: Values, joint: bool) -> Tensor:
    """Compute the prior variances of the part of A that does not scale: the roughness and scatter.

    The result has shape (n,). If ``joint``, it is the covariance, with shape (n, n).
    """
    rough = compute_rough_variance(part, points, p)
    spread = rough.diag_embed() if joint else rough
    if (scatter := part.law.compute_scatter(points, points, p)) is None:
        return spread
    return spread + (scatter if joint else scatter.diagonal())
