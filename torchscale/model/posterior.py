"""The log posterior: the one function that optimisation, curvature and sampling share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.model.definition.aliases import Settings, check_separate, translate_for_model
from torchscale.model.definition.specification import Specification
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.frame import Frame
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import ScalingLaw, find_law


class LogPosterior(Posterior):
    """The log density of a ``ScalingGP``'s raw parameters given the data, up to the evidence.

    Call it with a tensor of shape (..., P), in the order of ``names``. Raw parameters are
    unconstrained and of order one. The result has shape (...), is differentiable in the raw
    parameters and in the data's A and dA, and is -inf or NaN where a factorisation fails.

    Examples:
        >>> import torch, torchscale as ts
        >>> posterior = ts.LogPosterior(ts.artificial_data(1, points=7), fix={"c2": 0})
        >>> posterior.names[:3]
        ['tc', 'c1', 'c3']
        >>> posterior(torch.zeros(5, len(posterior.names))).shape
        torch.Size([5])

    Args:
        data: The measurements, or a ``ScalingGP``, which brings the other arguments with it.
        order: The number of correction terms.
        field_order: The number of nonlinear terms in the scaling field.
        law: The name of a built-in law, or a subclass of ``ScalingLaw``.
        fix: Values, in the user's units, of parameters to leave out of the raw vector.
        free: Parameters to learn although they are held by default.
        priors: Distributions of values that replace the default priors.
        paper: Use the paper's likelihood and flat priors.
        control: Whether T is a ``"temperature"`` or a ``"coupling"``, for the stiffness law.
        separate: Exponents of which each system has its own, such as ``c1``.

    Attributes:
        model: The ``ScalingGP`` whose posterior this is.
    """

    model: ScalingGP

    def __init__(
        self,
        data: ScalingData | ScalingGP,
        *,
        order: int = 1,
        field_order: int = 0,
        law: str | type[ScalingLaw] = "power",
        fix: Mapping[str, float] | None = None,
        free: Iterable[str] = (),
        priors: Mapping[str, Distribution | str] | None = None,
        paper: bool = False,
        control: str | None = None,
        separate: Iterable[str] = (),
    ) -> None:
        if isinstance(data, ScalingGP):
            super().__init__(data)
            return
        law, said = find_law(law), Settings(fix or {}, {}, list(free), priors or {})
        fix, _, free, priors = translate_for_model(said, law, data)
        specification = Specification(
            *(law, order, field_order, fix, frozenset(free), priors, paper),
            control=control,
            separate=check_separate(separate, law, data),
        )
        super().__init__(ScalingGP.of(data, specification), data)
        self.check_settings(specification.fix, [*specification.free, *specification.priors])

    @classmethod
    def of(
        cls,
        data: ScalingData,
        specification: Specification,
        rows: Tensor | None = None,
        frames: Sequence[Frame] | None = None,
    ) -> "LogPosterior":
        """The built-in model's posterior given some rows."""
        return cls.viewing(ScalingGP.of(data, specification, frames), data, rows)

    @classmethod
    def viewing(cls, model: ScalingGP, data: ScalingData, rows: Tensor | None) -> "LogPosterior":
        """Any model's posterior given some rows of its table."""
        posterior = cls.__new__(cls)
        Posterior.__init__(posterior, model, data, rows)
        return posterior

    def variant(self, rows: Tensor | None = None, **changes: Any) -> "LogPosterior":
        """Give this model on other rows, or the built-in model of a changed specification."""
        rows = self.rows if rows is None else rows
        if not changes:
            return self.viewing(self.model, self.data, rows)
        frames = [part.frame for part in self.parts]
        return self.of(self.data, replace(self.specification, **changes), rows, frames)
