"""The one definition of the model, as a GPyTorch ``ExactGP``."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean, ZeroMean
from linear_operator import to_linear_operator
from torch import Tensor, nn
from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.definition.aliases import Settings, check_separate, translate_for_model
from torchscale.model.definition.space import ParameterSpace
from torchscale.model.definition.specification import Observable, Specification, make_frames
from torchscale.model.definition.terms import kernel_parameters
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.starts import first_values
from torchscale.model.frame import Frame, Points
from torchscale.model.kernel import CompositeKernel
from torchscale.model.laws import ScalingLaw, find_law
from torchscale.model.laws.base import Scaled
from torchscale.model.modules import locations
from torchscale.model.modules.exact import (
    ExactNormal,
    JointPrior,
    MeasuredErrors,
    condition_on_targets,
)
from torchscale.model.modules.locations import Location, numbered
from torchscale.model.modules.process import Process, stack_axes
from torchscale.model.modules.training_data import (
    Description,
    extended,
    in_logarithms,
    inputs_of,
    table_of,
)
from torchscale.model.modules.user_model import UserTensor, own_prior, user_tensors_of
from torchscale.model.parameters import Parameter, store

_OF_THE_NOISE = ("noise", "error_scale", "correlation")


class ScalingGP(gpytorch.models.ExactGP):
    """A Gaussian process for A at inputs (L, T), with a learnable scaling transform.

    With s = (L/Lmax)^c2, A has the mean s (Y0 + Ry m) and the covariance Ry^2 s s' (K + noise^2),
    to which the likelihood adds the measured errors. So the marginal likelihood is a density of
    the measured A, and the usual GPyTorch loop trains it. So does ``fit``. Parameters are float64,
    of order one, and start at the best point of a coarse grid. They are relative to the table's
    ranges, so load a ``state_dict`` into a model that was built from the same table and options.

    If the table has a second variable, inputs are (L, T, h), and the kernel sees (X1, Xh, X2).
    With several observables or systems, inputs have a last column, the index into ``data.parts``.
    Each further part has its own copy of the modules: ``transform1``, ``covar_module1``, and so on.
    A parameter that parts share belongs to the first of them.
    Under a law with ``log_A``, the targets and the predictions are log A.

    Examples:
        >>> import gpytorch, torchscale as ts
        >>> model = ts.ScalingGP(ts.artificial_data(1, points=7), fix={"c2": 0})
        >>> mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        >>> mll(model(*model.train_inputs), model.train_targets).backward()
        >>> model.transform.raw_tc.grad.isfinite()
        tensor(True)

    Args:
        data: The measurements.
        order: The number of correction terms. A ``CompositeKernel`` brings its own.
        field_order: The number of nonlinear terms in the scaling field.
        law: The name of a built-in law, or a subclass of ``ScalingLaw``.
        fix: Values, in the user's units, of parameters that take no gradient.
        start: Values to start from.
        free: Parameters to learn although they are held by default.
        priors: Distributions of values that replace the default priors.
        kernel: K, any GPyTorch kernel on (X1, X2), in place of a ``CompositeKernel``.
        mean: m, any GPyTorch mean on (X1, X2), in place of zero.
        control: Whether T is a ``"temperature"`` or a ``"coupling"``, for the stiffness law.
        separate: Exponents of which each system has its own, such as ``c1``.

    Attributes:
        transform: The scaling law, with its parameters as attributes: ``transform.tc``.
        covar_module: The kernel.
        mean_module: The mean.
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
        kernel: Kernel | None = None,
        mean: Mean | None = None,
        control: str | None = None,
        separate: Iterable[str] = (),
    ) -> None:
        for name, given, kind in (("kernel", kernel, Kernel), ("mean", mean, Mean)):
            if not isinstance(given, kind | None):
                raise InputError(f"{name} must be a GPyTorch {name}, not {given!r}")
        order = kernel.order if isinstance(kernel, CompositeKernel) else order
        law, said = find_law(law), Settings(fix or {}, start or {}, list(free), priors or {})
        fix, start, free, priors = translate_for_model(said, law, data)
        specification = Specification(
            *(law, order, field_order, fix, frozenset(free), priors),
            control=control,
            separate=check_separate(separate, law, data),
        )
        self._build(data, specification, None, kernel, mean)
        posterior = Posterior(self, data.detach())
        posterior.check_settings(specification.fix, [*specification.free, *specification.priors])
        posterior.check_settings(start)
        values = first_values(Posterior(ScalingGP.of(data.detach(), specification)), start)
        if kernel is not None:  # which keeps the values that it came with
            ours = ("amplitude", "lengthscale")
            values = {name: v for name, v in values.items() if not name.startswith(ours)}
        self.assign({**values, **start})

    @classmethod
    def of(
        cls, data: ScalingData, specification: Specification, frames: Sequence[Frame] | None = None
    ) -> Self:
        """The built-in model of a specification, at the centres of its priors, with no search."""
        model = cls.__new__(cls)
        model._build(data, specification, frames, None, None)
        return model

    def _build(
        self,
        data: ScalingData,
        specification: Specification,
        frames: Sequence[Frame] | None,
        kernel: Kernel | None,
        mean: Mean | None,
    ) -> None:
        super().__init__(inputs_of(data), data.A, MeasuredErrors(data.dA.square()))
        self.specification, self.parts = specification, []
        if kernel is None:
            kernel = CompositeKernel(specification.order, tied=specification.pooled)
        modules = {"covar_module": kernel, "mean_module": ZeroMean() if mean is None else mean}
        frames = frames or make_frames(data, specification)
        for index, (labels, frame) in enumerate(zip(data.parts, frames, strict=True)):
            part = Observable(labels, frame, specification)
            self.parts.append(part)
            self.add_module(numbered("transform", index), part.law.to(data.device))
            for stem, module in modules.items():
                own = copy.deepcopy(module) if index else module
                self.add_module(numbered(stem, index), own.to(data.device, torch.float64))
        self._declare()
        self.set_data(data)

    def _declare(self) -> None:
        """Settle the parameters and their prior, and give a place to each that lacks one."""
        known = set(self._locations()) if hasattr(self, "prior") else set()
        self._own: dict[str, tuple[int, Parameter]] = {}
        for index, part in enumerate(self.parts):
            if isinstance(kernel := self.module("covar_module", index), CompositeKernel):
                kernel.set_h_axis(part.has_h_axis)
            part.declare(self._of_kernel(index))
            for own, parameter in zip(part.names, part.parameters, strict=True):
                self._own.setdefault(parameter.name, (index, replace(parameter, name=own)))
        fixed = {name: value for part in self.parts for name, value in part.fixed.items()}
        for name, (index, parameter) in self._own.items():
            kernel, held = self.module("covar_module", index), name in fixed
            value = self.train_targets.new_tensor(fixed.get(name, parameter.centre))
            if parameter.name in _names_in(kernel):
                kernel.learn(parameter, held)
                if held:
                    kernel.assign(parameter.name, value)
            elif name not in known and parameter.name in _OF_THE_NOISE:
                location = locations.in_model(parameter, index, held)
                self.register_parameter(
                    location.attribute, nn.Parameter(location.to_raw(value), not held)
                )
            elif name not in known:
                self.module("transform", index).learn(parameter, value, held)
        prior = JointPrior(self.space(fixed))
        self.register_prior("prior", prior, _raw_vector, _assign_raw_vector)

    def _of_kernel(self, index: int) -> list[Parameter]:
        path = numbered("covar_module", index)
        kernel = self.get_submodule(path)
        parameters = kernel_parameters(_names_in(kernel))
        if not parameters or not (any(kernel.named_priors()) or any(kernel.named_constraints())):
            return parameters
        priors = {
            name: own_prior(self, f"{path}.raw_{name}", float(value.detach()))
            for name, value in kernel.values().items()
        }
        return [replace(p, prior=priors[p.name]) for p in parameters]

    def __setattr__(self, name: str, value: Any) -> None:
        swapped = name.startswith(("covar_module", "mean_module")) and hasattr(self, name)
        if swapped and not isinstance(value, gpytorch.module.RandomModuleMixin):
            super().__setattr__(name, value.to(self.raw_noise))
            self._declare()
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # Measurements may hang on a network's graph, which cannot be copied.
        state, targets = super().__getstate__(), self.train_targets
        return {name: targets.detach() if part is targets else part for name, part in state.items()}

    def module(self, stem: str, index: int) -> Any:
        """The ``transform``, ``covar_module`` or ``mean_module`` of one observable."""
        return getattr(self, numbered(stem, index))

    def space(
        self, fixed: Mapping[str, float], user_tensors: Sequence[UserTensor] = ()
    ) -> ParameterSpace:
        """The parameters as one raw vector, with their prior."""
        parameters: dict[str, Parameter] = {}
        for part in self.parts:
            parameters |= {p.name: p for p in part.parameters if p.name not in parameters}
        parameters |= {p.name: p for tensor in user_tensors for p in tensor.parameters}
        # The observables of one system have the same scaling field.
        couplings = dict.fromkeys(each for part in self.parts for each in part.couplings(fixed))
        device, flat = self.train_targets.device, self.specification.paper
        return ParameterSpace(list(parameters.values()), fixed, device, flat, list(couplings))

    def _locations(self) -> dict[str, Location]:
        found = {}
        for name, (index, parameter) in self._own.items():
            held, kernel = name in self.parts[index].fixed, self.module("covar_module", index)
            if parameter.name in _OF_THE_NOISE:
                found[name] = locations.in_model(parameter, index, held)
            elif parameter.name in _names_in(kernel):
                found[name] = locations.in_kernel(
                    numbered("covar_module", index), kernel, parameter.name
                )
            else:
                found[name] = locations.in_law(numbered("transform", index), parameter, held)
        return found

    def user_tensors(self) -> list[UserTensor]:
        """The trainable tensors that a user's kernel, mean or subclass has added."""
        known = {location.path for location in self._locations().values()}
        known |= {path for path, _ in self.named_parameters() if path.startswith("transform")}
        return list(user_tensors_of(self, known))

    def frozen(self) -> dict[str, float]:
        """The present values of the parameters that take no gradient."""
        found = {}
        for name, location in self._locations().items():
            if not (raw := location.tensor(self)).requires_grad:
                # A logarithm does not give a fixed value back to the last digit.
                given = self.parts[self._own[name][0]].fixed.get(name)
                value = float(location.to_value(raw))
                unchanged = given is not None and abs(value - given) <= 1e-14 * abs(given)
                found[name] = given if unchanged and given is not None else value
        return found

    @property
    def is_stock(self) -> bool:
        """Whether the fast likelihoods describe this model: nothing in it is the user's own."""
        methods = ("forward", "__call__")
        if any(getattr(type(self), name) is not getattr(ScalingGP, name) for name in methods):
            return False
        for index in range(len(self.parts)):
            kernel = self.module("covar_module", index)
            plain = type(kernel) is CompositeKernel and kernel.base_kernel is None
            if not plain or kernel.order != self.specification.order:
                return False
            shared = kernel.tied != self.specification.pooled
            if shared or any(kernel.named_constraints()) or kernel.active_dims is not None:
                return False
            if type(self.module("mean_module", index)) is not ZeroMean:
                return False
        others = len(list(self.named_priors())) > 1 or self.user_tensors()
        return type(self.likelihood) is MeasuredErrors and not others

    @property
    def noise(self) -> Tensor:
        """The learned noise, beyond the quoted errors, in the paper's normalised units."""
        return self.values()[self.parts[0].names["noise"]]

    @noise.setter
    def noise(self, value: Any) -> None:
        name = self.parts[0].names["noise"]
        self.assign({name: self._own[name][1].checked(value)})

    def values(self) -> dict[str, Tensor]:
        """The current value of each of the model's own parameters, as ``fit`` names them."""
        return {
            name: location.to_value(location.tensor(self))
            for name, location in self._locations().items()
        }

    def raw_tensors(
        self, values: Mapping[str, Any], user_tensors: Sequence[UserTensor] = ()
    ) -> dict[str, Tensor]:
        """The tensors of a ``state_dict`` that hold some values. Other names are ignored."""
        device = self.raw_noise.device
        given = {n: torch.as_tensor(v, dtype=torch.float64).to(device) for n, v in values.items()}
        raws = {
            h.path: h.to_raw(given[name]) for name, h in self._locations().items() if name in given
        }
        whole = [t for t in user_tensors if all(p.name in given for p in t.parameters)]
        return raws | {tensor.path: tensor.raw(given) for tensor in whole}

    def assign(self, values: Mapping[str, Any]) -> None:
        """Set parameters by the names that ``fit`` gives them."""
        user_tensors = self.user_tensors() if set(values) - set(self._own) else ()
        sampled = isinstance(self, gpytorch.module.RandomModuleMixin)
        for path, raw in self.raw_tensors(values, user_tensors).items():
            module, _, attribute = path.rpartition(".")
            store(self.get_submodule(module), attribute, raw, sampled)

    @property
    def data(self) -> ScalingData:
        """The training set, as a table."""
        return in_logarithms(self._targets, [part.law.log_A for part in self.parts], inverse=True)

    @property
    def _targets(self) -> ScalingData:
        return table_of(self.train_inputs[0], self.train_targets, self.likelihood, self._like)

    def set_data(self, data: ScalingData) -> None:
        """Replace the measurements, keeping the parameters and the normalisation.

        Call it at each step when a network produces A, so that gradients reach the network.
        """
        systems = dict.fromkeys(part.labels.system for part in self.parts)
        if len(data.systems) != len(systems):
            counts = f"{len(systems)} in this model, but {len(data.systems)} in the data"
            raise InputError(f"the systems differ: there are {counts}")
        if len(data.parts) != len(self.parts):
            built = "one observable" if len(self.parts) == 1 else f"{len(self.parts)} observables"
            raise InputError(f"this model has {built}, but the data have {len(data.parts)}")
        if (data.h is not None) != self.parts[0].frame.has_h:
            raise InputError("either this model or the data have a second variable h, but not both")
        self._set_targets(in_logarithms(data, [part.law.log_A for part in self.parts]))

    def _set_targets(self, data: ScalingData) -> None:
        like, self._like = self.raw_noise, Description.of(data)
        self.likelihood.measure(data, ["correlation" in part.names for part in self.parts], like)
        self.set_train_data(inputs_of(data).to(like), data.A.to(like), strict=False)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """A copy that has also seen ``targets`` at ``inputs``, with the variances ``noise=``."""
        (inputs,) = inputs if isinstance(inputs, list | tuple) else (inputs,)
        inputs, targets = inputs.to(self.raw_noise), targets.to(self.raw_noise)
        fantasy = copy.deepcopy(self)
        fantasy._set_targets(extended(self._targets, inputs, targets, kwargs.get("noise")))
        if batch := torch.broadcast_shapes(inputs.shape[:-2], targets.shape[:-1]):
            x = [part.expand(*batch, -1, -1) for part in (self.train_inputs[0], inputs)]
            y = [part.expand(*batch, -1) for part in (self.train_targets, targets)]
            fantasy.set_train_data(torch.cat(x, -2), torch.cat(y, -1), strict=False)
        return fantasy

    def _scaled(self, inputs: Tensor) -> list[tuple[Tensor, dict[str, Tensor], Scaled]]:
        """For each observable: a mask of its rows, its parameters, and its law at every row."""
        values = {name: value.unsqueeze(-1) for name, value in self.values().items()}
        found = []
        for index, part in enumerate(self.parts):
            points, p = _take_points(part.frame, inputs), part.own_values(values)
            own = inputs[..., -1] == index if len(self.parts) > 1 else points.L > 0
            found.append((own, p, part.scale(points, p)))
        return found

    def forward(self, inputs: Tensor) -> ExactNormal:
        """The prior of A at inputs of shape (..., N, columns), which begin with L and T."""
        means, covariances = [], []
        for index, (own, p, scaled) in enumerate(self._scaled(inputs)):
            frame, x1 = self.parts[index].level, scaled.x1
            x, process = stack_axes(scaled), Process.of(self, index, p)
            kernel = process.covariance(x, x)
            kernel = kernel + torch.diag_embed(p["noise"].square() * torch.ones_like(x1))
            shape = frame.a_mid + frame.a_half * process.mean(x)
            scale = scaled.log_scale.exp() * own
            background = 0.0 if scaled.background is None else scaled.background * own
            means.append(scale * shape + background)
            covariance = frame.a_half**2 * scale.unsqueeze(-1) * kernel * scale.unsqueeze(-2)
            points = _take_points(frame, inputs)
            if (roughness := self.parts[index].law.roughness(points, p)) is not None:
                covariance = covariance + torch.diag_embed((roughness * own).square())
            if (scatter := self.parts[index].law.compute_scatter(points, points, p)) is not None:
                covariance = covariance + scatter * (own.unsqueeze(-1) & own.unsqueeze(-2))
            covariances.append(covariance)
        mean, covariance = sum(means[1:], means[0]), sum(covariances[1:], covariances[0])
        return ExactNormal(mean.expand(covariance.shape[:-1]), to_linear_operator(covariance))

    def _adjust_errors(self) -> None:
        """Hand the likelihood the present ``error_scale`` and ``correlation``."""
        if any({"error_scale", "correlation"} & set(part.names) for part in self.parts):
            scaled = self._scaled(self.train_inputs[0])
            factor = sum(own * p.get("error_scale", 1.0) for own, p, _ in scaled)
            places = sum(own * law.x1 / p.get("correlation", 1.0) for own, p, law in scaled)
            self.likelihood.adjustment = factor, places

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> ExactNormal:
        """Give the prior in training mode, and the posterior in evaluation mode.

        This does what ``ExactGP`` does, but exactly whatever GPyTorch's settings are, and with no
        cache that a changed parameter would make wrong.
        """
        like, (seen,) = self.raw_noise, self.train_inputs
        (x,) = (torch.as_tensor(x, dtype=like.dtype, device=like.device) for x in inputs)
        self._adjust_errors()
        # Comparing the numbers waits for the device, so the usual case goes by identity.
        is_checked = self.training and gpytorch.settings.debug.on() and x is not seen
        if is_checked and not torch.equal(x, seen):
            raise RuntimeError("You must train on the training inputs!")
        if self.training or gpytorch.settings.prior_mode.on():
            return self._evaluate_prior(x, **kwargs)
        batch = torch.broadcast_shapes(seen.shape[:-2], x.shape[:-2])
        both = torch.cat([seen.expand(*batch, -1, -1), x.expand(*batch, -1, -1)], -2)
        joint = self._evaluate_prior(both, **kwargs)
        return condition_on_targets(joint, self.likelihood, seen, self.train_targets)

    def _evaluate_prior(self, inputs: Tensor, **kwargs: Any) -> ExactNormal:
        """Call ``forward``, and evaluate a subclass's lazy kernel while its parameters hold."""
        prior = self.forward(inputs, **kwargs)
        return ExactNormal(prior.mean, to_linear_operator(prior.covariance_matrix))


def _take_points(frame: Frame, inputs: Tensor) -> Points:
    if frame.has_h and inputs.shape[-1] < 3:
        raise InputError("this model has a second variable, so its inputs are L, T and h")
    return frame.points(inputs[..., 0], inputs[..., 1], inputs[..., 2] if frame.has_h else None)


def _names_in(kernel: Kernel) -> list[str]:
    return kernel.names if isinstance(kernel, CompositeKernel) else []


# Functions of the module, not lambdas or names, so that the model can be pickled.
def _raw_vector(model: ScalingGP) -> Tensor:
    return model.prior.space.to_raw(model.values())


def _assign_raw_vector(model: ScalingGP, raw: Tensor) -> None:
    space = model.prior.space
    values = space.to_values(raw)
    model.assign({parameter.name: values[parameter.name] for parameter in space.free})
