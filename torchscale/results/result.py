"""This module defines ``Result``, which ``fit`` returns.

The fields come from ``Findings``. The methods here rebuild the fitted model from those fields, and
leave the work to other modules: ``predictions`` for curves, ``optima`` for optima, ``suggestions``
for plans of measurement, and ``storage`` for the saved file.
"""

import copy
import json
import platform
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchscale import __version__
from torchscale.data.training_names import doubt_usual_compute
from torchscale.errors import AnalysisError, InputError
from torchscale.fitting.layer import compute_influences
from torchscale.fitting.maxima import find_maxima
from torchscale.fitting.member_models import specify_member
from torchscale.fitting.plan import Member
from torchscale.fitting.pool import Pool, make_planned_pool
from torchscale.inference.threads import one_thread
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import LAWS, DynamicLaw, ScalingLaw, find_law
from torchscale.model.posterior import LogPosterior
from torchscale.results.curve_arguments import as_positive_number
from torchscale.results.display import as_html, as_text
from torchscale.results.export import as_arviz, as_dict
from torchscale.results.findings import Findings
from torchscale.results.folder import replace_contents
from torchscale.results.one_system import narrow_findings
from torchscale.results.optima import (
    USUAL_COMPUTE,
    Compute,
    ComputeOptimum,
    check_is_of_runs,
    find_compute_optimum,
    find_optima,
)
from torchscale.results.predictions import Collapse, Curve, Curves
from torchscale.results.records import Optimum
from torchscale.results.storage import decode, encode, infer_specification
from torchscale.results.suggestions import Goal, Suggestion, plan_measurements
from torchscale.warnings import ScalingWarning


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """A Result holds what ``fit`` found: the estimates, the fitted curves, and the checks of both.

    Print it for a summary. ``result.parameters["tc"]`` and ``result.derived["nu"]`` each have a
    ``value``, a ``total`` error to publish, and a 95% ``interval``. ``result.warnings`` lists any
    reasons not to believe them. The class ``Findings`` describes every field, and the methods below
    evaluate the fitted model. All tensors are on the CPU.
    """

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    @property
    def law(self) -> type[ScalingLaw]:
        """Return the class of the scaling law that was fitted."""
        if isinstance(self.options.law, str) and self.options.law not in LAWS:
            raise InputError(
                f"this result was fitted with a user's own law, {self.model.law!r}. Its curves "
                "need that class: pass it as Result.load(path, law=...)"
            )
        return find_law(self.options.law)

    def scaling_function(
        self,
        x: Any = None,
        xh: Any = None,
        *,
        observable: str | None = None,
        system: str | None = None,
        at_map: bool = False,
    ) -> Curve:
        """Evaluate the scaling function F of an infinite system, with its uncertainty.

        Args:
            x: The values of the scaling variable, which is (T - tc) L^c1 for the power law; by
                default 200 values across the fitted rows.
            xh: The second argument h L^ch, if F is a surface. It broadcasts with ``x``. If either
                is left out, it spans the fitted rows, and F has the shape (*x.shape, *xh.shape).
            observable: The label of the observable, if the fit has several.
            system: The label of the system, if the fit has several.
            at_map: Whether to hold the parameters at the MAP, as ``collapse`` does, in place of
                averaging over the posterior. The band then comes from the Gaussian process alone.
        """
        curves = self._curves_at_map if at_map else self._curves
        return curves.of_system(system).evaluate_term(0, x, observable, xh)

    def correction(
        self,
        n: int = 1,
        x: Any = None,
        xh: Any = None,
        *,
        observable: str | None = None,
        system: str | None = None,
        at_map: bool = False,
    ) -> Curve:
        """Evaluate the correction term f_n, as large as it is on the smallest size of ``data``.

        For the power law, A / L^c2 = F + f_1 X2 + f_2 X2^2 + ..., with X2 = (L / Lmin)^-c3.
        In a fit of log A, the terms add to log F.

        Args:
            n: The number of the term, from 1 to the order of the model.
            x: The values of the scaling variable; by default 200 across the fitted rows.
            xh: The values of a second scaling variable, as in ``scaling_function``.
            observable: The label of the observable, if the fit has several.
            system: The label of the system, if the fit has several.
            at_map: Whether to hold the parameters at the MAP, in place of averaging over them.
        """
        if not 1 <= n <= self.model.order:
            raise InputError(f"a model of order {self.model.order} has no correction term {n}")
        curves = self._curves_at_map if at_map else self._curves
        return curves.of_system(system).evaluate_term(n, x, observable, xh)

    def predict(
        self,
        L: Any,
        T: Any = None,
        h: Any = None,
        *,
        observable: str | None = None,
        system: str | None = None,
    ) -> Curve:
        """Predict A at any sizes and temperatures, with a ``mean``, an ``sd`` and a 95% band.

        The prediction has no noise of measurement. Under the law ``loss``, though, it is the loss
        of one run, and so includes the scatter between runs.

        Args:
            L: The sizes, as a number or an array. L, T and h broadcast together, and give the shape
                of the answer. Under the law ``loss`` this is N, the size of the model.
            T: The temperatures, or under the law ``loss`` the tokens D. Leave it out if only h
                varied.
            h: The second variable, if the fit has one.
            observable: The label of the observable, if the fit has several.
            system: The label of the system, if the fit has several.
        """
        curves = self._curves.of_system(system)
        prediction = curves.predict(L, T, observable, h)
        if self.law.describes_runs and curves.mark_below_floor(L, T, observable).any():
            message = (
                "The fitted loss falls below its own floor there, so the law does not hold that "
                "far from the table. Do not use this prediction; add runs with a similar D / N."
            )
            warnings.warn(message, ScalingWarning, stacklevel=2)
        return prediction

    def compute_optimal(
        self,
        flops: float,
        *,
        compute: Compute | None = None,
        observable: str | None = None,
        system: str | None = None,
    ) -> ComputeOptimum:
        """Find the run with the lowest loss for a budget, under the law ``loss``.

        Args:
            flops: The budget of compute, in the units of ``compute``.
            compute: The cost of a run; by default 6 N D. If N is a width or D counts steps, give
                another factor on N D, or a function of N and D that takes NumPy arrays.
            observable: The label of the observable, if the fit has several.
            system: The label of the system, if the fit has several.

        Returns:
            ``N``, ``D`` and ``loss``, each with a ``value``, a ``total`` error and an ``interval``.
        """
        check_is_of_runs(self.law)
        flops = as_positive_number("flops", flops)
        if compute is None:
            compute = USUAL_COMPUTE
            if doubt := doubt_usual_compute(*self.data.provenance.names[:2]):
                message = f"A run is taken to cost 6 N D, but {doubt}. Pass compute=."
                warnings.warn(message, ScalingWarning, stacklevel=2)
        return find_compute_optimum(self._curves.of_system(system), observable, flops, compute)

    def optimum(
        self, L: float, *, observable: str | None = None, system: str | None = None
    ) -> Optimum:
        """Find the T at which A is best for any size, under the law ``dynamic``.

        The optimum is a minimum if the fitted curves have one, and otherwise their maximum.

        Args:
            L: The size, which may be larger than those of the table.
            observable: The label of the observable, if the fit has several.
            system: The label of the system, if the fit has several.

        Raises:
            AnalysisError: Most sizes have no optimum within their range of T.
        """
        if not issubclass(self.law, DynamicLaw):
            raise InputError(
                f"only the law dynamic follows an optimum, and this is {self.model.law}"
            )
        curves = self._curves.of_system(system)
        optima = find_optima(curves, observable, [as_positive_number("L", L)])
        if not optima:
            raise AnalysisError(
                "most sizes have no clear minimum or maximum within their range of T. Widen it, or "
                "leave out any runs that diverged, with a_range"
            )
        return optima[0]

    def collapse(self) -> Collapse:
        """Return every row of ``data`` in scaled variables, with the parameters at the MAP."""
        return self._curves.collapse()

    def suggest(
        self,
        parameter: str = "tc",
        *,
        L: Any = None,
        T: Any = None,
        z: float = 2.0,
        count: int | None = None,
        observable: str | None = None,
        budget: float | None = None,
        target: float | None = None,
        system: str | None = None,
    ) -> list[Suggestion]:
        """Plan the measurements that shrink a quantity's total error most for their cost.

        Each measurement is chosen as if those before it in the list had been made. A point of the
        largest fitted size, with its present error, costs 1. With a budget or a target, each point
        is listed once, with the error to reach there. Otherwise each point has the present error,
        and can come up again.

        Args:
            parameter: The quantity whose error is to shrink: a parameter, a derived quantity,
                omega, eta or z.
            L: The candidate sizes; by default the fitted ones, and some of up to four times the
                largest.
            T: The candidate temperatures, which broadcast with ``L``; by default a grid over the
                fitted window of the scaling variable.
            z: The exponent of the cost. A point costs in proportion to L^z.
            count: How many points to list, if there is no budget or target; by default 10.
            observable: The label of the observable to measure, if the fit has several.
            budget: The most that the plan may cost.
            target: The total error at which the plan ends.
            system: The label of the system to measure, if the fit has several.

        Raises:
            AnalysisError: The target is out of reach, and there is no budget.
        """
        if self.data.scans_h:
            raise InputError("suggest plans measurements in L and T alone, but this fit also has h")
        if not self.growth and self.law.describes_runs:
            raise InputError("suggest cannot plan training runs, whose cost also grows with T")
        goal = Goal(count, budget, target)
        with one_thread(), torch.inference_mode(False):
            pool = self._find_pool_behind_error(parameter)
            return plan_measurements(self, pool, parameter, L, T, z, goal, observable, system)

    def _find_pool_behind_error(self, name: str) -> Pool:
        """Return the pool of models from whose spread a quantity's total error comes.

        A result without a plan gets a pool that holds only its fitted model.
        """
        curves = self._curves  # This raises an error if there is no model to evaluate.
        if self.plan is None:
            start = curves.posterior.to_raw(curves.at_mode)[None]
            return Pool.optimise(curves.posterior, [Member()], start)
        plan = self.require_plan()
        if plan.reference is not None:
            reference = find_maxima(self.data, plan, plan.reference)
            if name in reference.physical_names or name not in self.parameters:
                return reference
        return self._pool

    def influence(self, name: str = "tc") -> Tensor:
        """Compute how far an estimate moves when one row's A rises by its error, for every row.

        The shift is computed from the derivative of the pooled Laplace estimate. In a table without
        errors, the learned noise takes their place.

        Args:
            name: The parameter or the derived quantity.

        Returns:
            The shifts in that estimate's units, of shape (N,). Rows that were not fitted have zero.
        """
        return compute_influences(self, [name])[name]

    def pyro_sample(self, name: str = "fit") -> dict[str, Tensor]:
        """Draw every parameter and derived quantity from the posterior, inside a Pyro model.

        The site ``name`` is a standard normal vector, and a factor holds what the posterior has
        beyond that. So NUTS can keep a fixed step, but ``Predictive`` alone gives Laplace's
        approximation. Each quantity is also a deterministic site, such as ``fit.tc``.

        For a fit of given orders, the draws leave out the systematic error that the scan adds.

        Args:
            name: The name of the sample site, which also begins the names of the others.
        """
        return self._pool.pyro_sample(name)

    def to_dict(self) -> dict[str, Any]:
        """Return the estimates and diagnostics as plain data. What was not computed is ``None``."""
        return as_dict(self)

    def to_json(self, indent: int | None = 2) -> str:
        """Write ``to_dict`` as strict JSON, which is what ``torchscale fit --json`` prints.

        Args:
            indent: The blanks for each level of nesting, or ``None`` for a single line.
        """
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)

    def to_arviz(self) -> Any:
        """Return the draws of the free quantities, chain by chain, in ArviZ's container.

        A slash in a name is spelt out, so ``c2/c1`` becomes ``c2_over_c1``.
        """
        return as_arviz(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Save to a folder, as the file ``result.torchscale``, which is replaced atomically.

        Figures, tables and a report that torchscale made there from another result are removed.

        Args:
            path: The folder, which is made if need be.

        Raises:
            InputError: The folder cannot be written to.
            OSError: Writing failed, as on a full disk. An earlier result is as it was.
        """
        replace_contents(Path(path).expanduser(), encode(self), None)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        law: type[ScalingLaw] | None = None,
        model: ScalingGP | None = None,
    ) -> "Result":
        """Load what ``save`` or ``--out`` wrote. No code is imported or run.

        Args:
            path: The folder, or the file in it.
            law: The class of a user's own law. Without it there are numbers, but no curves.
            model: The user's own ``ScalingGP``, built as it was for the fit. Without it, a result
                that was fitted with such a model has numbers, but no curves.

        Raises:
            InputError: There is no result there, or it is damaged, or has a newer format.
        """
        if not isinstance(model, ScalingGP | None):
            raise InputError(f"model must be a ScalingGP, not {model!r}")
        if model is not None:
            law = model.specification.law
        return cls(**decode(Path(path).expanduser(), law, model), definition=model)

    def to_gp(self) -> ScalingGP:
        """Build a new ``ScalingGP`` of the fitted rows, at the MAP and in evaluation mode.

        If the fit describes log A, as its ``transform.log_A`` says, so do the model's outputs.
        """
        model = self._build_gp()
        model.set_data(self.data.subset(self.used))
        model.assign(self._curves.at_mode)
        return model.eval()

    def _build_gp(self) -> ScalingGP:
        """Build the model that was fitted, for all rows. Its parameters are not yet at the MAP."""
        if self.growth:
            raise InputError(
                "this is a fit against L alone, so it has no scaling function, collapse or curves "
                "in T. Its points are in result.growth, and plot_growth draws them"
            )
        if self.own_model is not None:
            if self.definition is None:
                raise InputError(
                    f"this result was fitted with a user's own model, {self.own_model}. Its curves "
                    "need that model: pass it as Result.load(path, model=...)"
                )
            if self.plan is not None and self.plan.family.pooled:
                plan = replace(self.plan, model=self.definition)
                return make_planned_pool(self.data, plan, plan.family).posterior.model
            model = copy.deepcopy(self.definition).cpu().double().train()
            model.set_data(self.data)
            return model
        law = self.law  # This raises an error if a user's law was not passed on loading.
        if self.plan is None:
            specification = infer_specification(self, law)
        else:
            best_name = next((score.member for score in self.models if score.chosen), None)
            member = next(m for m in self.plan.family.members if m.name == best_name)
            at_map = {name: estimate.map for name, estimate in self.parameters.items()}
            specification = specify_member(self.data, self.plan, member, at_map)
        return ScalingGP.of(self.data, specification, self.frames)

    @cached_property
    def _pool(self) -> Pool:
        """Return the plan's pool at its maxima, which are found again on first use."""
        plan = self.require_plan()
        with torch.inference_mode(False):
            return find_maxima(self.data, plan, plan.family)

    @cached_property
    def _curves(self) -> Curves:
        """Return the evaluator of curves that averages over the samples."""
        at_mode = {name: estimate.map for name, estimate in self.parameters.items()}
        posterior = LogPosterior.viewing(self._build_gp(), self.data, self.used)
        if missing := sorted(set(posterior.space.names) - set(at_mode)):
            raise InputError(f"this is not the model that was fitted, which had no {missing[0]}")
        return Curves(posterior, at_mode, self.samples)

    @cached_property
    def _curves_at_map(self) -> Curves:
        """Return the evaluator of curves whose only sample is the MAP."""
        at_mode = self._curves.at_mode
        one_draw = {name: self.data.A.new_tensor([value]) for name, value in at_mode.items()}
        return Curves(self._curves.posterior, at_mode, one_draw, self._curves.system)

    @cached_property
    def _views(self) -> dict[str, "Result"]:
        """Return a view of each system, by its label."""
        return {
            label: _SystemView(**narrow_findings(self, label), whole=self, label=label)
            for label in self.data.systems
        }


@dataclass(frozen=True, eq=False, repr=False)
class _SystemView(Result):
    """A _SystemView presents one system of a joint result as if it were a result by itself.

    The figures and the checks are written for a single system, and work on such views.

    Attributes:
        whole: The joint result, whose model evaluates the curves.
        label: The label of the system.
    """

    whole: Any = None
    label: str = ""

    @cached_property
    def _curves(self) -> Curves:
        return self.whole._curves.of_system(self.label)


def view_system(result: Result, system: Any) -> Result:
    """Return one system of a result as if it were the only one.

    ``system`` is its label, and may be ``None`` only if the result has a single system.
    """
    labels = result.data.systems
    if system is None and len(labels) > 1:
        raise InputError(f"this is a joint fit; pass system=, one of {', '.join(labels)}")
    if system is not None:
        result.data.mark_system(system)  # This raises an error for an unknown label.
    return result if len(labels) == 1 else result._views[str(system)]


def find_installed_versions() -> dict[str, str]:
    """Return the versions of torchscale, Python and the main libraries, which a result records."""
    libraries = {name: version(name) for name in ("torch", "gpytorch", "pyro-ppl", "numpy")}
    return {"torchscale": __version__, "python": platform.python_version(), **libraries}
