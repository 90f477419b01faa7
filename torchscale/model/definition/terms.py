"""This module declares the parameters that every law shares, and applies them to a law's output.

A new term of the model is declared in ``declare_process_parameters`` and acts in ``apply_terms``.
The Gaussian process, the fast likelihoods and the curves all take it from there.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchscale.model.frame import Frame, HRange
from torchscale.model.laws.base import Scaled, ScalingLaw, Values
from torchscale.model.parameters import Parameter
from torchscale.model.priors import as_prior

# A drift is a correction to scaling that moves the law in proportion to x2. Each scaling variable
# has a shift, which mimics another critical point, and a stretch, which mimics another exponent.
T_DRIFTS = ("drift_tc", "drift_c1")
H_DRIFTS = ("drift_hc", "drift_ch")
DRIFTS = (*T_DRIFTS, "drift_c2", *H_DRIFTS)
# Each drift can gain terms in x2^2 and x2^4; the latter touches little but the smallest size. This
# maps the name of such a term, as in drift2_tc, to the drift that it adds to and its power of x2.
FASTER_DRIFTS = {
    name.replace("drift", f"drift{power}"): (name, power) for power in (2, 4) for name in DRIFTS
}
CRITICAL_VALUE = "critical_value"
# These are the median of each lengthscale of a surface, and the sd of its logarithm. The priors are
# narrow, since a very long lengthscale makes a surface a curve, and would bend the exponents.
_SURFACE_LENGTHSCALES = {"lengthscale0": (1.5, 0.4), "lengthscale_h": (0.8, 0.5)}
H_WARPS = ("warp_h", "warp_centre", "warp_fan")  # these are learned whenever the warp of x1 is


def declare_process_parameters(
    frame: Frame, order: int, pooled: bool, drifts: Sequence[str]
) -> list[Parameter]:
    """Declare the parameters of the noise and of the terms, in the paper's normalised units.

    The first three are optional: a warp of x1, a factor on the quoted errors, and the range in x1
    over which the errors of one size are correlated. The fourth is the noise.

    Args:
        frame: The normalisation of what the Gaussian process describes.
        order: The number of correction terms.
        pooled: Whether the model has the structure of the default fit's members.
        drifts: The names of the drifts, which only a pooled model has.
    """
    warp_median, warp_width = (1.0, 1.0) if pooled else (3.0, 1.5)
    parameters = [
        Parameter("warp", warp_median, warp_width, positive=True, held=0.0, optional=True),
        Parameter("error_scale", 1.0, 0.7, positive=True, held=1.0, optional=True),
        Parameter("correlation", 0.1, 1.5, positive=True, held=0.0, optional=True),
        Parameter("noise", frame.error / math.e, 2.0, positive=True),
    ]
    if order:
        # The factor 1 + a x2 is a correction of the same shape as F. The Gaussian process alone
        # finds that coincidence so unlikely that it would rather bend c1 or c2.
        parameters.append(Parameter("a", 0.0, 0.3, held=0.0, optional=True))
    if pooled:
        # Real corrections lie largely along F', x1 F' and F, which mimic tc, c1 and c2.
        parameters += [Parameter(name, 0.0, 1.0) for name in drifts]
        faster = [name for name, (slower, _) in FASTER_DRIFTS.items() if slower in drifts]
        parameters += [Parameter(name, 0.0, 1.0, held=0.0, optional=True) for name in faster]
    parameters = [replace(parameter, shared=False) for parameter in parameters]
    if pooled:
        # "drift" is the strength of the drifts, and "decay" the ratio of successive corrections.
        parameters.append(Parameter("drift", 0.3, positive=True, held=0.0))
        parameters.append(Parameter("decay", 0.4, positive=True, held=0.4))
    return parameters


def declare_h_warps(h: HRange, is_surface: bool) -> list[Parameter]:
    """Declare the changes of coordinates that a second variable needs. None depends on L.

    The prior of ``warp_h`` follows the grid, which often spans decades. A surface also gets a
    centre for the warp of x1, and a fan, by which its scale in xh changes along x1. Without those
    two, tc and the exponents would be bent to make F equally smooth everywhere.
    """
    parameters = [Parameter("warp_h", max(h.half / h.typical, 1.0), 1.0, positive=True)]
    if is_surface:
        parameters += [Parameter("warp_centre", 0.0, 1.0), Parameter("warp_fan", 0.0, 1.0)]
    return [replace(parameter, held=0.0, optional=True, shared=False) for parameter in parameters]


def declare_critical_value(frame: Frame, prior: Distribution | str | None) -> Parameter:
    """Declare F at tc, which is a parameter only if it is held or has a prior.

    Its scale depends on c2, so it takes its centre and its unit from that prior where it can.
    """
    centre, width = frame.a_mid, frame.a_half
    if prior is not None:
        prior = as_prior(CRITICAL_VALUE, prior)
        with suppress(NotImplementedError):
            if math.isfinite(prior.mean + prior.stddev):
                centre, width = float(prior.mean), float(prior.stddev)
    return Parameter(CRITICAL_VALUE, centre, width, optional=True, shared=False)


def declare_kernel_parameters(names: list[str]) -> list[Parameter]:
    """Declare the named amplitudes and lengthscales of a ``CompositeKernel``."""

    def declare(name: str) -> Parameter:
        if "lengthscale_h" in names and name in _SURFACE_LENGTHSCALES:
            return Parameter(name, *_SURFACE_LENGTHSCALES[name], positive=True)
        if name in ("amplitude0", "lengthscale0"):
            return Parameter(name, 1.0, 1.5, positive=True)
        if name.startswith("amplitude"):
            return Parameter(name, math.exp(-2), 2.0, positive=True)
        # A correction much smoother or rougher than the scaling function could mimic a wrong c1.
        return Parameter(name, 1.0, 0.2, positive=True, tied_to="lengthscale0")

    return [replace(declare(name), shared=False) for name in names]


def is_of_the_covariance(name: str) -> bool:
    """Return whether a parameter belongs to the kernel or the noise, and so moves no curve."""
    of_noise = ("noise", "error_scale", "correlation", "roughness", "scatter", "likelihood")
    of_kernel = ("amplitude", "lengthscale", "covar_module", *H_WARPS)
    return name.startswith(of_noise + of_kernel)


def apply_terms(scaled: Scaled, p: Values, law: ScalingLaw) -> Scaled:
    """Turn a law's output into the kernel's input, by the drifts, the law's trend and the warps.

    A term acts only if its parameter is in ``p``. Each value has shape (..., 1), and each field of
    ``scaled`` and of the result broadcasts to (..., N).
    """
    x1, x2, log_scale, background = scaled
    xh = scaled.xh
    if x2 is not None and "a" in p:
        log_scale = log_scale + (p["a"] * x2).log1p()
    if x2 is not None and "drift" in p:
        drifts = {name: p[name] for name in DRIFTS if name in p}
        for faster, (name, power) in FASTER_DRIFTS.items():
            if faster in p:
                drifts[name] = torch.addcmul(drifts[name], p[faster], x2 ** (power - 1))
        strength = p["drift"] * x2
        x2 = p["decay"] * x2
        # In a table that scans only h, x1 is the scaled h.
        x1 = _apply_drifts(x1, drifts, T_DRIFTS if "drift_c1" in p else H_DRIFTS, strength)
        if xh is not None:
            xh = _apply_drifts(xh, drifts, H_DRIFTS, strength)
        log_scale = torch.addcmul(log_scale, drifts["drift_c2"], strength)
    if (trend := law.compute_trend(x1, p)) is not None:
        log_scale = log_scale + trend
    if "warp" in p:
        x1 = _warp_t_axis(x1, p["warp"], p.get("warp_centre"))
    if "warp_fan" in p and xh is not None:
        xh = xh * (p["warp_fan"] * x1).exp()
    if "warp_h" in p and xh is not None:
        xh = _warp_h_axis(xh, p["warp_h"])
    elif "warp_h" in p:
        x1 = _warp_h_axis(x1, p["warp_h"])
    return Scaled(x1, x2, log_scale, background, xh=xh)


def _apply_drifts(x: Tensor, drifts: Values, names: tuple[str, str], strength: Tensor) -> Tensor:
    """Return x exp(stretch strength) + shift strength, where ``names`` names those two drifts."""
    shift, stretch = names
    if shift not in drifts:
        return x * (drifts[stretch] * strength).exp()
    return torch.addcmul(drifts[shift] * strength, x, (drifts[stretch] * strength).exp())


def _warp_t_axis(x: Tensor, warp: Tensor, centre: Tensor | None) -> Tensor:
    """Compress the tails of x, so that one lengthscale suits both a peak and its tails.

    The map is asinh(warp x) / warp, which is linear near zero and logarithmic far from it. With a
    ``centre`` it is linear near that instead, but zero still maps to zero.
    """
    if centre is None:
        return torch.asinh(x * warp) / warp
    return (torch.asinh((x - centre) * warp) + torch.asinh(centre * warp)) / warp


def _warp_h_axis(x: Tensor, warp: Tensor) -> Tensor:
    """Compress the tails of the scaled h, by the map asinh(warp x) / asinh(warp).

    It maps 1 to 1, so one prior of the lengthscale suits a warp of any strength.
    """
    return torch.asinh(x * warp) / torch.asinh(warp)


def hidden_exponent(log_range: float, a: Tensor, c3: Tensor) -> Tensor:
    """Return how much of c2 the factor 1 + a x2 cancels, over sizes with this log(Lmax/Lmin).

    Pickled models refer to this function by its name.
    """
    return (a.log1p() - (a * (c3 * -log_range).exp()).log1p()) / log_range
