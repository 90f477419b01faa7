"""The parameters that every law shares, and what the optional ones do to its output."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchscale.model.frame import Frame
from torchscale.model.laws.base import Scaled, Values
from torchscale.model.parameters import Parameter


def hyperparameters(frame: Frame, order: int) -> list[Parameter]:
    """The parameters of the Gaussian process, in the paper's normalised units.

    The first three are optional terms: a warp of x1, a factor on the quoted errors, and the
    range in x1 over which the errors of one size are correlated.
    """
    parameters = [
        Parameter("warp", 3.0, 1.5, positive=True, held=0.0, optional=True),
        Parameter("error_scale", 1.0, 0.7, positive=True, held=1.0, optional=True),
        Parameter("correlation", 0.1, 1.5, positive=True, held=0.0, optional=True),
        Parameter("noise", frame.error / math.e, 2.0, positive=True),
        Parameter("amplitude0", 1.0, 1.5, positive=True),
        Parameter("lengthscale0", 1.0, 1.5, positive=True),
    ]
    if order:
        # A correction of the same shape as F. The Gaussian process alone finds that coincidence
        # so unlikely that it would rather bend c1 or c2.
        parameters.append(Parameter("a", 0.0, 0.3, held=0.0, optional=True))
    for n in range(1, order + 1):
        # A correction much smoother or rougher than the scaling function could mimic a wrong c1.
        parameters += [
            Parameter(f"amplitude{n}", math.exp(-2), 2.0, positive=True),
            Parameter(f"lengthscale{n}", 1.0, 0.2, positive=True, tied_to="lengthscale0"),
        ]
    return [replace(parameter, shared=False) for parameter in parameters]


def warped(x1: Tensor, p: Values) -> Tensor:
    """The kernel's input. The warp is linear near zero and logarithmic in the tails."""
    return torch.asinh(x1 * p["warp"]) / p["warp"] if "warp" in p else x1


def amplified(scaled: Scaled, p: Values) -> Scaled:
    """A law's output with the optional factor 1 + a x2."""
    if scaled.x2 is None or "a" not in p:
        return scaled
    return scaled._replace(log_scale=scaled.log_scale + (p["a"] * scaled.x2).log1p())


def hidden_exponent(log_range: float, a: Tensor, c3: Tensor) -> Tensor:
    """How much of c2 the factor 1 + a x2 cancels between the smallest size and the largest."""
    return (a.log1p() - (a * (c3 * -log_range).exp()).log1p()) / log_range
