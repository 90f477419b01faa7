"""This module builds the model behind a pool: the one that its members share, or one member's."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal

from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.plan import FitPlan, Member
from torchscale.model.definition.specification import Specification
from torchscale.model.frame import Frame
from torchscale.model.gp import ScalingGP
from torchscale.model.kernel import CompositeKernel
from torchscale.model.modules.locations import name_attribute
from torchscale.model.posterior import LogPosterior
from torchscale.model.priors import is_prior


def make_posterior(
    data: ScalingData,
    specification: Specification,
    rows: Tensor,
    frames: Sequence[Frame],
    users_model: ScalingGP | None,
) -> LogPosterior:
    """Build the posterior of a specification on some rows.

    Args:
        data: The table.
        specification: The model.
        rows: A mask of the rows to fit.
        frames: The normalisation of each part of the table.
        users_model: A user's own model, if there is one. If it has the form of the specification,
            it is copied whole. Otherwise it lends its kernel and its mean to a new model.
    """
    if users_model is None or users_model.is_stock:
        return LogPosterior.of(data, specification, rows, frames)
    has_form = _get_form(users_model.specification) == _get_form(specification)
    has_frames = [part.frame for part in users_model.parts] == list(frames)
    # A subclass cannot be built anew, so it is copied even if its frames differ.
    is_subclass = type(users_model) is not ScalingGP
    if has_form and (has_frames or is_subclass):
        model = copy.deepcopy(users_model).to(data.device).double().train()
        model.set_data(data)
        return LogPosterior.viewing(model, data, rows)
    model = ScalingGP.of(data, specification, frames)
    kernel = users_model.covar_module
    if type(kernel) is CompositeKernel:
        kernel = CompositeKernel(
            specification.order, base_kernel=kernel.base_kernel, tied=specification.pooled
        )
    for index in range(len(model.parts)):
        for stem, module in (("covar_module", kernel), ("mean_module", users_model.mean_module)):
            setattr(model, name_attribute(stem, index), copy.deepcopy(module))
    return LogPosterior.viewing(model, data, rows)


def _get_form(specification: Specification) -> tuple[int, int, bool]:
    return specification.order, specification.field_order, specification.pooled


def specify_member(
    data: ScalingData, plan: FitPlan, member: Member, values: Mapping[str, float]
) -> Specification:
    """Specify one member of a plan as a model on its own, with its held values and its priors.

    A prior that is centred on another parameter is centred on that one's entry in ``values``.
    """
    shared = plan.family.specification
    # A saved result has only a description of a torch distribution, which has to be left out.
    priors = {name: prior for name, prior in shared.priors.items() if is_prior(prior)}
    shared = replace(shared, priors=priors)
    space = LogPosterior.of(data, shared, frames=plan.frames).space
    learned = {parameter.name: parameter for parameter in space.free}
    for name, shift, width in member.priors:
        if name not in learned:
            continue
        parameter = learned[name]
        centre = values[parameter.tied_to] if parameter.tied_to else parameter.centre
        location = math.log(centre) + shift if parameter.positive else centre + shift
        family = LogNormal if parameter.positive else Normal
        priors[name] = family(*torch.tensor([location, width], dtype=torch.float64, device="cpu"))
    return replace(shared, fix={**shared.fix, **dict(member.fix)}, priors=priors)
