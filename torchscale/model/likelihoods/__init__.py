"""Marginal likelihoods of the composite kernel. They know nothing of physics."""

import torch
from torch import Tensor

from torchscale.model.likelihoods.dense import dense_log_likelihood, dense_prediction
from torchscale.model.likelihoods.fourier import (
    fourier_log_likelihood,
    fourier_prediction,
    harmonics_needed,
)
from torchscale.model.likelihoods.problem import Problem

__all__ = ["Problem", "log_likelihood", "prediction"]

ALWAYS_DENSE = 130  # points; below this the Fourier form's fixed costs outweigh any saving
MOST_DENSE = 8_000  # points, or features; one such matrix takes half a gigabyte
# Counting the harmonics reads a number back, which would stall an accelerator at every step.
ACCELERATOR_HARMONICS = 256


def log_likelihood(problem: Problem) -> Tensor:
    """log N(y; 0, Sigma), shape (...), in whichever form is cheaper. Failures give -inf."""
    harmonics = _harmonics_if_cheaper(problem, problem.x1)
    if harmonics is None:
        return dense_log_likelihood(problem)
    return fourier_log_likelihood(problem, harmonics)


def prediction(
    problem: Problem, x1: Tensor, weights: Tensor, joint: bool = False
) -> tuple[Tensor, Tensor]:
    """The posterior of sum_n weights[n] f_n(x1) for one problem, without a batch.

    Returns:
        The mean, shape (n,), and the variance, shape (n,), or if ``joint`` the covariance.
    """
    # Nine lengthscales from the data the prior is back, so further places need no features.
    if not joint:  # which would correlate the places that land on one another
        reach = 9 * problem.lengthscales.max()
        x1 = x1.clamp(problem.x1.min() - reach, problem.x1.max() + reach)
    harmonics = _harmonics_if_cheaper(problem, torch.cat([problem.x1, x1]))
    if harmonics is None:
        return dense_prediction(problem, x1, weights, joint)
    return fourier_prediction(problem, x1, weights, joint, harmonics)


def _harmonics_if_cheaper(problem: Problem, x1: Tensor) -> int | None:
    points, terms = problem.y.shape[-1], problem.amplitudes.shape[-1]
    if points <= ALWAYS_DENSE or problem.covariance is not None:
        return None
    most = MOST_DENSE // (2 * terms)
    if x1.device.type == "cpu":
        harmonics = harmonics_needed(x1, problem.lengthscales, most)
    else:
        harmonics = min(ACCELERATOR_HARMONICS, most)
    features = terms * (2 * harmonics + 1)
    # Nanoseconds for a value and its gradient, fitted to timings on one core.
    dense = 0.06 * points**3 + (8 + 7 * terms) * points**2
    fourier = 0.06 * features**3 + 20 * features**2 + 40 * points * harmonics + 4e5
    return harmonics if fourier < dense or points > MOST_DENSE else None
