"""The model as a GPyTorch ``ExactGP``, for use in an ordinary training loop."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import gpytorch
import torch
from gpytorch.priors import Prior
from linear_operator import to_linear_operator
from torch import Tensor, nn
from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.exact import ExactNormal, MeasuredErrors, exact_algebra
from torchscale.model.kernel import CompositeKernel
from torchscale.model.laws import ScalingLaw
from torchscale.model.posterior import LogPosterior
from torchscale.model.space import ParameterSpace
from torchscale.model.starts import SEARCH_POINTS, ranked_starts, thinned_rows
from torchscale.model.terms import amplified, warped


class JointPrior(Prior, nn.Module):
    """The prior of the whole raw vector. It is joint because the lengthscales are tied."""

    def __init__(self, space: ParameterSpace) -> None:
        nn.Module.__init__(self)
        self.space = space

    def _apply(self, move: Callable[[Tensor], Tensor], recurse: bool = True) -> "JointPrior":
        """Follow ``.to()`` to another device, but stay in float64, as the raw vector does."""
        self.space.to(move(torch.empty(0, device=self.space.device)).device)
        return self

    def __repr__(self) -> str:
        return f"JointPrior({', '.join(parameter.name for parameter in self.space.free)})"

    def log_prob(self, raw: Tensor) -> Tensor:
        return self.space(raw)[1]


class ScalingGP(gpytorch.models.ExactGP):
    """A Gaussian process for A at inputs (L, T), with a learnable scaling transform.

    With s = (L/Lmax)^c2, A has the mean s Y0 and the covariance Ry^2 s s' (K + noise^2), to
    which the likelihood adds the measured errors. So the marginal likelihood is a density of
    the measured A, and the stock GPyTorch loop trains it. Parameters are float64, of order
    one, and start at the best point of a coarse grid. They are relative to the table's ranges,
    so load a ``state_dict`` into a model that was built from the same table and options.

    Args:
        data: The measurements of one observable.
        order: The number of correction terms.
        field_order: The number of nonlinear terms in the scaling field.
        law: ``"power"``, ``"bkt"``, ``"log"``, or a subclass of ``ScalingLaw``.
        fix: Values, in the user's units, of parameters that take no gradient.
        start: Values to start from.
        free: Parameters to learn although they are held by default.
        priors: Distributions of values that replace the default priors.

    Attributes:
        transform: The scaling law, with its parameters as attributes: ``transform.tc``.
        covar_module: The ``CompositeKernel``.
    """

    def __init__(
        self,
        data: ScalingData,
        order: int = 1,
        *,
        field_order: int = 0,
        law: str | type[ScalingLaw] = "power",
        fix: Mapping[str, float] | None = None,
        start: Mapping[str, float] | None = None,
        free: Iterable[str] = (),
        priors: Mapping[str, Distribution | str] | None = None,
    ) -> None:
        training_set = _training_set(data)
        covar_module = CompositeKernel(order).to(data.device, torch.float64)
        posterior = LogPosterior(
            data.detach(),
            order=order,
            field_order=field_order,
            law=law,
            fix=fix,
            free=free,
            priors=priors,
        )
        posterior.check_settings(start or {})
        if of_errors := {"error_scale", "correlation"} & set(posterior.space.names):
            raise InputError(f"ScalingGP takes the errors as given, so it has no {min(of_errors)}")
        super().__init__(*training_set)
        self.covar_module = covar_module
        self.transform = posterior.observables[0].law
        subset = posterior.variant(thinned_rows(posterior, SEARCH_POINTS))
        self._own(posterior, posterior.to_values(ranked_starts(subset, start or {})[0]))
        self.register_prior("prior", JointPrior(posterior.space), _raw_vector)

    def _own(self, posterior: LogPosterior, values: Mapping[str, Tensor]) -> None:
        for parameter in posterior.observables[0].parameters:
            name, value = parameter.name, values[parameter.name].clone()
            fixed = name in posterior.space.fixed
            if name == "noise":
                self._bounded_noise = None if fixed or parameter.prior is None else parameter
                raw = value.log() if self._bounded_noise is None else parameter.to_raw(value)
                self.raw_noise = nn.Parameter(raw, requires_grad=not fixed)
            elif hasattr(self.covar_module, f"raw_{name}"):
                self.covar_module.learn(parameter, value, fixed)
            else:
                self.transform.learn(parameter, value, fixed)

    def __getstate__(self) -> dict[str, Any]:
        # Measurements may hang on a network's graph, which cannot be copied.
        return super().__getstate__() | {"_train_targets": self.train_targets.detach()}

    @property
    def noise(self) -> Tensor:
        """The learned noise, beyond the quoted errors, in the paper's normalised units."""
        link = torch.exp if self._bounded_noise is None else self._bounded_noise.link
        return link(self.raw_noise)

    def values(self) -> dict[str, Tensor]:
        """Every parameter's current value by name, as ``fit`` and ``LogPosterior`` name them."""
        values = {**self.transform.values(), "noise": self.noise}
        for n in range(self.covar_module.order + 1):
            values[f"amplitude{n}"] = self.covar_module.amplitudes[n]
            values[f"lengthscale{n}"] = self.covar_module.lengthscales[n]
        return values

    def set_data(self, data: ScalingData) -> None:
        """Replace the measurements, keeping the parameters and the normalisation.

        Call it at each step when a network produces A, so that gradients reach the network.
        """
        inputs, targets, likelihood = _training_set(data)
        likelihood.to(self.raw_noise)
        self.likelihood.noise_covar.noise = likelihood.noise
        self.likelihood.covariance = likelihood.covariance
        self.set_train_data(inputs.to(self.raw_noise), targets.to(self.raw_noise), strict=False)

    def forward(self, inputs: Tensor) -> ExactNormal:
        """The prior of A at inputs of shape (..., N, 2), whose columns are L and T."""
        frame, p = self.transform.frame, self.transform.values()
        scaled = amplified(self.transform(frame.points(*inputs.unbind(-1)), p), p)
        x1 = warped(scaled.x1, p)
        x2 = torch.zeros_like(x1) if scaled.x2 is None else scaled.x2
        kernel = self.covar_module(torch.stack([x1, x2], -1)).to_dense()
        kernel = kernel + torch.diag_embed(self.noise.square().expand_as(x1))
        scale = scaled.log_scale.exp()
        mean = scale * frame.a_mid + (0.0 if scaled.background is None else scaled.background)
        covariance = frame.a_half**2 * scale.unsqueeze(-1) * kernel * scale.unsqueeze(-2)
        return ExactNormal(mean, to_linear_operator(covariance))

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> ExactNormal:
        # GPyTorch keeps solves from earlier predictions, which a changed parameter makes wrong.
        self.prediction_strategy = None
        like = self.raw_noise
        inputs = tuple(torch.as_tensor(x, dtype=like.dtype, device=like.device) for x in inputs)
        with exact_algebra():
            output = super().__call__(*inputs, **kwargs)
            output = ExactNormal(output.mean, to_linear_operator(output.covariance_matrix))
        self.prediction_strategy = None
        return output


def _training_set(data: ScalingData) -> tuple[Tensor, Tensor, MeasuredErrors]:
    if len(data.observables) > 1:
        raise InputError("ScalingGP models one observable; use LogPosterior for a joint fit")
    inputs = torch.stack([data.L, data.T], -1)
    return inputs, data.A, MeasuredErrors(data.dA.square(), data.covariance)


def _raw_vector(model: ScalingGP) -> Tensor:
    # A function of the module, not a lambda or a name, so that the model can be pickled.
    return model.prior.space.to_raw(model.values())
