"""This module defines ``ScalingGP``, the scaling model as a GPyTorch ``ExactGP``.

It is the one definition of the model. A default fit takes the parameters, the law and the kernel
from it, and evaluates the same density with the faster code in ``likelihoods/``.
"""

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
from torchscale.model.definition.aliases import Settings, specify_model
from torchscale.model.definition.space import ParameterSpace
from torchscale.model.definition.specification import Observable, Specification, make_frames
from torchscale.model.definition.terms import declare_kernel_parameters
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.starts import find_first_values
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
from torchscale.model.modules.locations import Location, name_attribute
from torchscale.model.modules.process import Process, stack_axes
from torchscale.model.modules.training_data import (
    Description,
    append_rows,
    make_inputs,
    make_table,
    take_logarithms,
    undo_logarithms,
)
from torchscale.model.modules.user_model import UserTensor, find_user_tensors, make_stand_in_prior
from torchscale.model.parameters import Parameter, store_raw

# The model itself owns these parameters. All others belong to a law or to a kernel.
_NOISE_PARAMETERS = ("noise", "error_scale", "correlation")
_ROUND_OFF = 1e-14  # the relative error of a value that has been stored as its logarithm


class ScalingGP(gpytorch.models.ExactGP):
    """A ScalingGP is a Gaussian process for A at inputs (L, T), with a learnable scaling law.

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
        for name, module, kind in (("kernel", kernel, Kernel), ("mean", mean, Mean)):
            if not isinstance(module, kind | None):
                raise InputError(f"{name} must be a GPyTorch {name}, not {module!r}")
        if isinstance(kernel, CompositeKernel):
            order = kernel.order
        settings = Settings(fix or {}, start or {}, list(free), priors or {})
        specification, start = specify_model(
            data, settings, find_law(law), order, field_order, control=control, separate=separate
        )
        self._build(data, specification, None, kernel, mean)
        posterior = Posterior(self, data.detach())
        posterior.check_settings(specification.fix, [*specification.free, *specification.priors])
        posterior.check_settings(start)
        # The search for a start uses the built-in kernel, whose likelihood is fast.
        built_in = ScalingGP.of(data.detach(), specification)
        values = find_first_values(Posterior(built_in), start)
        if kernel is not None:
            # A user's kernel keeps the values that it came with.
            prefixes = ("amplitude", "lengthscale")
            values = {name: v for name, v in values.items() if not name.startswith(prefixes)}
        self.assign({**values, **start})

    @classmethod
    def of(
        cls, data: ScalingData, specification: Specification, frames: Sequence[Frame] | None = None
    ) -> Self:
        """Build the built-in model of a specification, without searching for a start.

        Args:
            data: The measurements.
            specification: The law, the orders, and what is fixed, freed or given a prior.
            frames: The normalisation of each of ``data.parts``. By default it is taken from
                ``data``.

        Returns:
            A model whose free parameters are at the centres of their priors.
        """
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
        """Set up the ``ExactGP``, with a law, a kernel and a mean for each part of the table."""
        super().__init__(make_inputs(data), data.A, MeasuredErrors(data.dA.square()))
        self.specification = specification
        self.parts: list[Observable] = []
        if kernel is None:
            kernel = CompositeKernel(specification.order, tied=specification.pooled)
        modules = {"covar_module": kernel, "mean_module": ZeroMean() if mean is None else mean}
        frames = frames or make_frames(data, specification)
        for index, (labels, frame) in enumerate(zip(data.parts, frames, strict=True)):
            part = Observable(labels, frame, specification)
            self.parts.append(part)
            self.add_module(name_attribute("transform", index), part.law.to(data.device))
            for stem, module in modules.items():
                if index > 0:  # the first part keeps the very module that the user passed
                    module = copy.deepcopy(module)
                self.add_module(name_attribute(stem, index), module.to(data.device, torch.float64))
        self._declare_parameters()
        self.set_data(data)

    def _declare_parameters(self) -> None:
        """Settle which parameters the model has, create their tensors, and register their prior.

        This runs again when a kernel or a mean is replaced. Tensors that exist are then kept.
        """
        is_first_call = not hasattr(self, "prior")
        existing = set() if is_first_call else set(self._locate_parameters())
        # For each full name, this holds the index of the first part that has the parameter, and
        # the declaration under its bare name.
        self._own: dict[str, tuple[int, Parameter]] = {}
        for index, part in enumerate(self.parts):
            kernel = self.module("covar_module", index)
            if isinstance(kernel, CompositeKernel):
                kernel.set_h_axis(part.has_h_axis)
            part.declare(self._declare_kernel(index))
            for bare_name, parameter in zip(part.names, part.parameters, strict=True):
                self._own.setdefault(parameter.name, (index, replace(parameter, name=bare_name)))
        fixed = {name: value for part in self.parts for name, value in part.fixed.items()}
        for name, (index, parameter) in self._own.items():
            kernel = self.module("covar_module", index)
            held = name in fixed
            value = self.train_targets.new_tensor(fixed.get(name, parameter.centre))
            if parameter.name in _list_kernel_names(kernel):
                kernel.learn(parameter, held)
                if held:
                    kernel.assign(parameter.name, value)
            elif name in existing:
                continue
            elif parameter.name in _NOISE_PARAMETERS:
                location = locations.locate_in_model(parameter, index, held)
                raw = nn.Parameter(location.to_raw(value), requires_grad=not held)
                self.register_parameter(location.attribute, raw)
            else:
                self.module("transform", index).learn(parameter, value, held)
        prior = JointPrior(self.space(fixed))
        self.register_prior("prior", prior, _raw_vector, _assign_raw_vector)

    def _declare_kernel(self, index: int) -> list[Parameter]:
        """Declare the parameters of one part's kernel.

        If the kernel has GPyTorch priors or constraints, they replace the default priors.
        """
        path = name_attribute("covar_module", index)
        kernel = self.get_submodule(path)
        parameters = declare_kernel_parameters(_list_kernel_names(kernel))
        is_restricted = any(kernel.named_priors()) or any(kernel.named_constraints())
        if not parameters or not is_restricted:
            return parameters
        priors = {
            name: make_stand_in_prior(self, f"{path}.raw_{name}", float(value.detach()))
            for name, value in kernel.values().items()
        }
        return [replace(p, prior=priors[p.name]) for p in parameters]

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute. If it replaces a kernel or a mean, declare the parameters again.

        The copies that ``pyro_sample_from_prior`` swaps in keep the declarations that there are.
        """
        swapped = name.startswith(("covar_module", "mean_module")) and hasattr(self, name)
        if swapped and not isinstance(value, gpytorch.module.RandomModuleMixin):
            super().__setattr__(name, value.to(self.raw_noise))
            self._declare_parameters()
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # The targets may be part of a network's autograd graph, which cannot be copied.
        state = dict(super().__getstate__())
        for name, value in state.items():
            if value is self.train_targets:
                state[name] = value.detach()
        return state

    def module(self, stem: str, index: int) -> Any:
        """Return the law, the kernel or the mean of one part.

        Args:
            stem: ``"transform"``, ``"covar_module"`` or ``"mean_module"``.
            index: The part's index into ``data.parts``.
        """
        return getattr(self, name_attribute(stem, index))

    def space(
        self, fixed: Mapping[str, float], user_tensors: Sequence[UserTensor] = ()
    ) -> ParameterSpace:
        """Build the map from one raw vector to the values of all parameters and their log prior.

        Args:
            fixed: The values of the parameters that stay out of the raw vector.
            user_tensors: Further tensors to include, as the method ``user_tensors`` lists them.

        Returns:
            A ``ParameterSpace``, which takes raw vectors of shape (..., P).
        """
        parameters: dict[str, Parameter] = {}
        couplings = []
        for part in self.parts:
            for parameter in part.parameters:
                parameters.setdefault(parameter.name, parameter)
            couplings += part.list_couplings(fixed)
        parameters |= {p.name: p for tensor in user_tensors for p in tensor.parameters}
        return ParameterSpace(
            list(parameters.values()),
            fixed,
            self.train_targets.device,
            flat=self.specification.paper,
            # The observables of one system share a scaling field, whose coupling must act once.
            couplings=list(dict.fromkeys(couplings)),
        )

    def _locate_parameters(self) -> dict[str, Location]:
        """Find the tensor that holds each named parameter."""
        located = {}
        for name, (index, parameter) in self._own.items():
            held = name in self.parts[index].fixed
            kernel = self.module("covar_module", index)
            if parameter.name in _NOISE_PARAMETERS:
                located[name] = locations.locate_in_model(parameter, index, held)
            elif parameter.name in _list_kernel_names(kernel):
                path = name_attribute("covar_module", index)
                located[name] = locations.locate_in_kernel(path, kernel, parameter.name)
            else:
                path = name_attribute("transform", index)
                located[name] = locations.locate_in_law(path, parameter, held)
        return located

    def user_tensors(self) -> list[UserTensor]:
        """List the trainable tensors that a user's kernel, mean or subclass has added."""
        known = {location.path for location in self._locate_parameters().values()}
        known |= {path for path, _ in self.named_parameters() if path.startswith("transform")}
        return list(find_user_tensors(self, known))

    def frozen(self) -> dict[str, float]:
        """Return the present value of each parameter that takes no gradient, by its name."""
        values = {}
        for name, location in self._locate_parameters().items():
            raw = location.get_tensor(self)
            if raw.requires_grad:
                continue
            value = float(location.to_value(raw))
            # A value that is stored as its logarithm loses its last digit. Unless it has been
            # changed since, return exactly the number that the user fixed.
            index, _ = self._own[name]
            fixed = self.parts[index].fixed.get(name)
            if fixed is not None and abs(value - fixed) <= _ROUND_OFF * abs(fixed):
                value = fixed
            values[name] = value
        return values

    @property
    def is_stock(self) -> bool:
        """Return whether the model has only built-in parts, so the fast likelihoods describe it."""
        methods = ("forward", "__call__")
        if any(getattr(type(self), name) is not getattr(ScalingGP, name) for name in methods):
            return False
        for index in range(len(self.parts)):
            if not _is_built_in_kernel(self.module("covar_module", index), self.specification):
                return False
            if type(self.module("mean_module", index)) is not ZeroMean:
                return False
        has_further_priors = len(list(self.named_priors())) > 1
        if has_further_priors or self.user_tensors():
            return False
        return type(self.likelihood) is MeasuredErrors

    @property
    def noise(self) -> Tensor:
        """Return the first part's learned noise, which adds to the quoted errors.

        It is a standard deviation in the paper's normalised units, and can be assigned to.
        """
        return self.values()[self.parts[0].names["noise"]]

    @noise.setter
    def noise(self, value: Any) -> None:
        name = self.parts[0].names["noise"]
        _, parameter = self._own[name]
        self.assign({name: parameter.checked(value)})

    def values(self) -> dict[str, Tensor]:
        """Return the present value of each named parameter, under the name that ``fit`` gives it.

        The values are differentiable scalars, or batches of them after samples have been loaded.
        The tensors that ``user_tensors`` lists are not among them.
        """
        return {
            name: location.to_value(location.get_tensor(self))
            for name, location in self._locate_parameters().items()
        }

    def raw_tensors(
        self, values: Mapping[str, Any], user_tensors: Sequence[UserTensor] = ()
    ) -> dict[str, Tensor]:
        """Convert values of parameters to the raw tensors that would hold them.

        Args:
            values: Numbers or tensors, by the names that ``fit`` gives them. Names that the model
                does not have are ignored.
            user_tensors: A user's tensors to convert as well. Each is left out unless ``values``
                has all of its numbers.

        Returns:
            The raw tensors, by their keys in the ``state_dict``. The model is not changed.
        """
        device = self.raw_noise.device
        values = {
            name: torch.as_tensor(value, dtype=torch.float64).to(device)
            for name, value in values.items()
        }
        raws = {}
        for name, location in self._locate_parameters().items():
            if name in values:
                raws[location.path] = location.to_raw(values[name])
        for tensor in user_tensors:
            if all(parameter.name in values for parameter in tensor.parameters):
                raws[tensor.path] = tensor.to_raw(values)
        return raws

    def assign(self, values: Mapping[str, Any]) -> None:
        """Set parameters in place.

        Args:
            values: Numbers or tensors in the user's units, by the names that ``fit`` gives them.
                Names that the model does not have are ignored.
        """
        has_other_names = any(name not in self._own for name in values)
        user_tensors = self.user_tensors() if has_other_names else []
        sampled = isinstance(self, gpytorch.module.RandomModuleMixin)
        for path, raw in self.raw_tensors(values, user_tensors).items():
            module, _, attribute = path.rpartition(".")
            store_raw(self.get_submodule(module), attribute, raw, sampled)

    @property
    def data(self) -> ScalingData:
        """Return the training set as a table of A, even where the targets are log A."""
        return undo_logarithms(self._targets, [part.law.log_A for part in self.parts])

    @property
    def _targets(self) -> ScalingData:
        """Return the training set as a table of the targets, which may be log A."""
        return make_table(self.train_inputs[0], self.train_targets, self.likelihood, self._like)

    def set_data(self, data: ScalingData) -> None:
        """Replace the measurements, keeping the parameters and the normalisation.

        Call it at each step when a network produces A, so that gradients reach the network.

        Args:
            data: The new table. It may have any rows, but needs as many systems and observables as
                the old one, and a second variable h exactly if that had one.

        Raises:
            InputError: The table does not suit the model.
        """
        systems = {part.labels.system for part in self.parts}
        if len(data.systems) != len(systems):
            counts = f"{len(systems)} in this model, but {len(data.systems)} in the data"
            raise InputError(f"the systems differ: there are {counts}")
        if len(data.parts) != len(self.parts):
            built = "one observable" if len(self.parts) == 1 else f"{len(self.parts)} observables"
            raise InputError(f"this model has {built}, but the data have {len(data.parts)}")
        if (data.h is not None) != self.parts[0].frame.has_h:
            raise InputError("either this model or the data have a second variable h, but not both")
        self._set_targets(take_logarithms(data, [part.law.log_A for part in self.parts]))

    def _set_targets(self, data: ScalingData) -> None:
        """Train on a table that already holds log A wherever the law asks for it."""
        self._like = Description.of(data)
        like = self.raw_noise  # a parameter that has the model's device and type
        correlated = ["correlation" in part.names for part in self.parts]
        self.likelihood.measure(data, correlated, like)
        self.set_train_data(make_inputs(data).to(like), data.A.to(like), strict=False)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """Return a copy of the model that has also seen some further points.

        Args:
            inputs: The new points, of shape (..., M, columns), or a list or tuple of that one
                tensor.
            targets: The values at those points, of shape (..., M).
            **kwargs: ``noise`` gives the variances of the targets, which broadcast with them. It is
                required if the table has errors. Of a batch of variances, the first is used.
        """
        if isinstance(inputs, list | tuple):
            (inputs,) = inputs
        inputs, targets = inputs.to(self.raw_noise), targets.to(self.raw_noise)
        fantasy = copy.deepcopy(self)
        fantasy._set_targets(append_rows(self._targets, inputs, targets, kwargs.get("noise")))
        batch = torch.broadcast_shapes(inputs.shape[:-2], targets.shape[:-1])
        if batch:  # a table has no batch axes, so the batch goes straight into the tensors
            x = [part.expand(*batch, -1, -1) for part in (self.train_inputs[0], inputs)]
            y = [part.expand(*batch, -1) for part in (self.train_targets, targets)]
            fantasy.set_train_data(torch.cat(x, -2), torch.cat(y, -1), strict=False)
        return fantasy

    def _scale_parts(self, inputs: Tensor) -> list[tuple[Tensor, dict[str, Tensor], Scaled]]:
        """Evaluate the law of every part at all inputs, which have shape (..., N, columns).

        Returns:
            For each part, a mask (..., N) of the rows that belong to it, the values of its
            parameters, and the output of its law.
        """
        values = {name: value.unsqueeze(-1) for name, value in self.values().items()}
        scaled_parts = []
        for index, part in enumerate(self.parts):
            points = _take_points(part.frame, inputs)
            p = part.select_values(values)
            # A single part has every row, since sizes are positive.
            in_part = inputs[..., -1] == index if len(self.parts) > 1 else points.L > 0
            scaled_parts.append((in_part, p, part.scale(points, p)))
        return scaled_parts

    def forward(self, inputs: Tensor) -> ExactNormal:
        """Compute the prior of A at some points.

        Args:
            inputs: A tensor of shape (..., N, columns). The columns are L and T, then h if the
                table has one, and then the index into ``data.parts`` if there are several.

        Returns:
            A normal distribution whose mean has shape (..., N). Its covariance, (..., N, N),
                includes the learned noise but not the measured errors.
        """
        means, covariances = [], []
        # Each part is evaluated at every row, and is then masked to zero outside its own rows.
        for index, (in_part, p, scaled) in enumerate(self._scale_parts(inputs)):
            frame, law = self.parts[index].level, self.parts[index].law
            x = stack_axes(scaled)
            process = Process.of(self, index, p)
            kernel = process.compute_covariance(x, x)
            kernel = kernel + torch.diag_embed(p["noise"].square() * torch.ones_like(scaled.x1))
            scaling_function = frame.a_mid + frame.a_half * process.compute_mean(x)
            scale = scaled.log_scale.exp() * in_part
            background = 0.0 if scaled.background is None else scaled.background * in_part
            means.append(scale * scaling_function + background)
            covariance = frame.a_half**2 * scale.unsqueeze(-1) * kernel * scale.unsqueeze(-2)
            points = _take_points(frame, inputs)
            if (roughness := law.roughness(points, p)) is not None:
                covariance = covariance + torch.diag_embed((roughness * in_part).square())
            if (scatter := law.compute_scatter(points, points, p)) is not None:
                covariance = covariance + scatter * (in_part.unsqueeze(-1) & in_part.unsqueeze(-2))
            covariances.append(covariance)
        mean = sum(means[1:], means[0])
        covariance = sum(covariances[1:], covariances[0])
        return ExactNormal(mean.expand(covariance.shape[:-1]), to_linear_operator(covariance))

    def _adjust_errors(self) -> None:
        """Hand the likelihood the present ``error_scale`` and ``correlation``."""
        if any({"error_scale", "correlation"} & set(part.names) for part in self.parts):
            parts = self._scale_parts(self.train_inputs[0])
            factor = sum(mask * p.get("error_scale", 1.0) for mask, p, _ in parts)
            places = sum(mask * scaled.x1 / p.get("correlation", 1.0) for mask, p, scaled in parts)
            self.likelihood.adjustment = factor, places

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> ExactNormal:
        """Return the prior in training mode, and the posterior in evaluation mode.

        This does what ``ExactGP`` does. But it is exact whatever GPyTorch's settings are, and it
        has no cache that a changed parameter would make wrong.

        Args:
            *inputs: One tensor of shape (..., N, columns), as for ``forward``. In training mode it
                must equal the training inputs.
            **kwargs: Keywords for the ``forward`` of a subclass.

        Returns:
            The normal distribution of A at the inputs, without the measured errors. Its mean has
                shape (..., N).
        """
        like = self.raw_noise  # a parameter that has the model's device and type
        (seen,) = self.train_inputs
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
        """Call ``forward``, and make its covariance dense.

        A subclass may return a lazy kernel, which must be evaluated before the parameters change.
        """
        prior = self.forward(inputs, **kwargs)
        return ExactNormal(prior.mean, to_linear_operator(prior.covariance_matrix))


def _is_built_in_kernel(kernel: Kernel, specification: Specification) -> bool:
    """Return whether a kernel has the form that the model would have built by itself."""
    return (
        type(kernel) is CompositeKernel
        and kernel.base_kernel is None
        and kernel.order == specification.order
        and kernel.tied == specification.pooled
        and not any(kernel.named_constraints())
        and kernel.active_dims is None
    )


def _take_points(frame: Frame, inputs: Tensor) -> Points:
    """Turn inputs of shape (..., N, columns) into the points that a law takes."""
    if frame.has_h and inputs.shape[-1] < 3:
        raise InputError("this model has a second variable, so its inputs are L, T and h")
    return frame.points(inputs[..., 0], inputs[..., 1], inputs[..., 2] if frame.has_h else None)


def _list_kernel_names(kernel: Kernel) -> list[str]:
    """List the named parameters of a kernel. Only a ``CompositeKernel`` has any."""
    return kernel.names if isinstance(kernel, CompositeKernel) else []


# GPyTorch keeps the next two functions with the prior. Pickled models refer to them by name, so
# they cannot be lambdas and must not be renamed.
def _raw_vector(model: ScalingGP) -> Tensor:
    """Return the model's free parameters as one raw vector, of shape (..., P)."""
    return model.prior.space.to_raw(model.values())


def _assign_raw_vector(model: ScalingGP, raw: Tensor) -> None:
    """Set the model's free parameters from a raw vector of shape (..., P)."""
    space = model.prior.space
    values = space.to_values(raw)
    model.assign({parameter.name: values[parameter.name] for parameter in space.free})
