"""This module defines ``LogPosterior``, the function that optimisers and samplers work on.

Its base class in ``evaluation/base_posterior.py`` does the arithmetic. This class adds the
constructors, which need ``ScalingGP``.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchscale.data.scaling_data import ScalingData
from torchscale.model.definition.aliases import Settings, specify_model
from torchscale.model.definition.specification import Specification
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.frame import Frame
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import ScalingLaw, find_law


class LogPosterior(Posterior):
    """A LogPosterior is the log density of a ``ScalingGP``'s raw parameters, given the data.

    It is the log likelihood plus the log prior, so its exponential integrates to the evidence.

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
        settings = Settings(fix=fix or {}, start={}, free=list(free), priors=priors or {})
        specification, _ = specify_model(
            data,
            settings,
            find_law(law),
            order,
            field_order,
            control=control,
            separate=separate,
            paper=paper,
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
        """Build the posterior of the built-in model that a specification describes.

        Args:
            data: The measurements, with N rows.
            specification: The law, the orders, and what is fixed, freed or given a prior.
            rows: A mask of shape (N,) of the rows to fit. ``None`` stands for all of them.
            frames: The normalisation of each of ``data.parts``. By default it is taken from
                ``data``.
        """
        return cls.viewing(ScalingGP.of(data, specification, frames), data, rows)

    @classmethod
    def viewing(cls, model: ScalingGP, data: ScalingData, rows: Tensor | None) -> "LogPosterior":
        """Build the posterior of an existing model, given some rows of its table.

        Args:
            model: Any ``ScalingGP``, which is not copied.
            data: The model's table, with N rows.
            rows: A mask of shape (N,) of the rows to fit. ``None`` stands for all of them.
        """
        posterior = cls.__new__(cls)
        Posterior.__init__(posterior, model, data, rows)
        return posterior

    def variant(self, rows: Tensor | None = None, **changes: Any) -> "LogPosterior":
        """Build a posterior on the same table that differs in its rows or in its specification.

        Args:
            rows: A mask of shape (N,) of the rows to fit. ``None`` keeps the present ones.
            **changes: New values for fields of the ``Specification``, such as ``order=2``. With any
                change, the new posterior has the built-in kernel and mean, but keeps the frames.
        """
        rows = self.rows if rows is None else rows
        if not changes:
            return self.viewing(self.model, self.data, rows)
        frames = [part.frame for part in self.parts]
        return self.of(self.data, replace(self.specification, **changes), rows, frames)
