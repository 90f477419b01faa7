"""What a fit gives back."""

import json
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from torchscale import __version__
from torchscale.analysis.curves import Collapse, Curve, Curves
from torchscale.analysis.display import as_html, as_text
from torchscale.analysis.export import as_arviz, as_dict
from torchscale.analysis.folder import replace_contents
from torchscale.analysis.options import Options
from torchscale.analysis.records import Estimate, Goodness, Model, ModelScore, Refit, Sampling
from torchscale.analysis.storage import decode, encode
from torchscale.analysis.suggestions import Suggestion, suggest
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.laws import LAWS, ScalingLaw, find_law
from torchscale.model.posterior import LogPosterior
from torchscale.model.specification import Specification
from torchscale.warnings import ScalingWarning


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted and judged model. Its tensors are on the CPU.

    Attributes:
        data: The table, after the user's selection of rows.
        used: A mask of the rows that were fitted; the scan may have narrowed them.
        options: The options of the fit.
        model: The model that was chosen.
        parameters: An estimate of each parameter, the physical ones first.
        derived: Estimates of ``nu`` = 1/c1 and ``c2/c1``.
        samples: Values of every parameter and derived quantity, chain after chain. Without
            sampling they come from the Gaussian approximation.
        sampling: How the draws were made; ``None`` for Laplace errors.
        log_likelihood: At the MAP, without priors, summed over the fitted rows.
        goodness: How well the model describes those rows.
        residuals: Each row's standardised leave-one-out residual; NaN where it was not fitted.
        models: The comparison of models, best first.
        stability: The refits behind the systematic errors, the chosen fit first.
        undetermined: Parameters about which the data say nothing, such as c3.
        warnings: The reasons not to believe the fit.
        notes: Choices that the fit made and that the user should know of.
        versions: Of the software that made it.
        command: The command line that made it, if one did.
    """

    data: ScalingData
    used: Tensor
    options: Options
    model: Model
    parameters: dict[str, Estimate]
    derived: dict[str, Estimate]
    samples: dict[str, Tensor]
    sampling: Sampling | None
    log_likelihood: float
    goodness: Goodness
    residuals: Tensor
    models: tuple[ModelScore, ...]
    stability: tuple[Refit, ...]
    undetermined: tuple[str, ...]
    warnings: tuple[ScalingWarning, ...]
    notes: tuple[str, ...]
    versions: Mapping[str, str]
    command: str | None = None

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    @property
    def draws(self) -> dict[str, Tensor]:
        """The sampler's draws by name, each of shape (draws,); empty for Laplace errors."""
        return {} if self.sampling is None else self.samples

    @property
    def law(self) -> type[ScalingLaw]:
        """The class of the scaling law."""
        if isinstance(self.options.law, str) and self.options.law not in LAWS:
            raise InputError(
                f"this result was fitted with a user's own law, {self.model.law!r}. Its curves "
                "need that class: pass it as Result.load(path, law=...)"
            )
        return find_law(self.options.law)

    def scaling_function(
        self, x: Any = None, *, observable: str | None = None, at_map: bool = False
    ) -> Curve:
        """The thermodynamic scaling function F, against x = (T - tc) L^c1 for the power law.

        Args:
            x: Where to evaluate it; by default 200 values across the fitted rows.
            observable: Which one, in a joint fit.
            at_map: Hold the parameters at the MAP, as ``collapse`` does, in place of averaging
                over the posterior. The band is then the Gaussian process's alone.
        """
        return (self._curves_at_map if at_map else self._curves).term(0, x, observable)

    def correction(
        self, n: int = 1, x: Any = None, *, observable: str | None = None, at_map: bool = False
    ) -> Curve:
        """The correction f_n, as large as it is on the smallest size of ``data``.

        For the power law, A / L^c2 = F + f_1 X2 + f_2 X2^2 + ..., with X2 = (L / Lmin)^-c3.
        The other arguments are those of ``scaling_function``.
        """
        if not 1 <= n <= self.model.order:
            raise InputError(f"a model of order {self.model.order} has no correction term {n}")
        return (self._curves_at_map if at_map else self._curves).term(n, x, observable)

    def predict(self, L: Any, T: Any, *, observable: str | None = None) -> Curve:
        """A, without noise, at any sizes and temperatures, which broadcast together."""
        return self._curves.predict(L, T, observable)

    def collapse(self) -> Collapse:
        """Every row of ``data`` in scaled variables, at the MAP."""
        return self._curves.collapse()

    def suggest(
        self,
        parameter: str = "tc",
        *,
        L: Any = None,
        T: Any = None,
        z: float = 2.0,
        count: int = 10,
        observable: str | None = None,
    ) -> list[Suggestion]:
        """The measurements that would shrink a parameter's sd most for their cost, best first.

        Each is ranked as if those above it had been made, so the list is a plan, and a point
        can come up again. It weighs the statistical error only.

        Args:
            parameter: Whose error to shrink.
            L: Candidate sizes; by default the fitted ones and twice the largest.
            T: Candidate temperatures, broadcast with ``L``; by default a grid over the window.
            z: A point costs in proportion to L^z.
            count: How many to rank.
            observable: Which one to measure, in a joint fit.
        """
        return suggest(self._curves, parameter, L, T, z, count, observable)

    def to_dict(self) -> dict[str, Any]:
        """The estimates and diagnostics as plain data. What was not computed is ``None``."""
        return as_dict(self)

    def to_json(self, indent: int | None = 2) -> str:
        """``to_dict`` as strict JSON: what ``torchscale fit --json`` prints."""
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)

    def to_arviz(self) -> Any:
        """The draws of the free quantities, by chain, for ArviZ. ``c2/c1`` is ``c2_over_c1``."""
        return as_arviz(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Save to a folder, as the file ``result.torchscale``, which is replaced atomically.

        Figures, tables and a report that torchscale made there from another result are removed.

        Raises:
            InputError: The folder cannot be written to.
            OSError: Writing failed, as on a full disk. An earlier result is as it was.
        """
        replace_contents(Path(path).expanduser(), encode(self), None)

    @classmethod
    def load(cls, path: str | PathLike[str], law: type[ScalingLaw] | None = None) -> "Result":
        """Load what ``save`` or ``--out`` wrote. No code is imported or run.

        Args:
            path: The folder, or the file in it.
            law: The class of a user's own law. Without it there are numbers, but no curves.

        Raises:
            InputError: There is no result there, or it is damaged, or has a newer format.
        """
        return cls(**decode(Path(path).expanduser(), law))

    @cached_property
    def _curves(self) -> Curves:
        free = frozenset({*self.options.free, *self.options.priors, *self.model.terms})
        orders = (self.model.order, self.model.field_order)
        specification = Specification(self.law, *orders, self.options.fix, free)
        at_mode = {name: estimate.map for name, estimate in self.parameters.items()}
        return Curves(LogPosterior.of(self.data, specification, self.used), at_mode, self.samples)

    @cached_property
    def _curves_at_map(self) -> Curves:
        at_mode = self._curves.at_mode
        one_draw = {name: self.data.A.new_tensor([value]) for name, value in at_mode.items()}
        return Curves(self._curves.posterior, at_mode, one_draw)


def installed_versions() -> dict[str, str]:
    """The versions that a result records."""
    libraries = {name: version(name) for name in ("torch", "gpytorch", "pyro-ppl", "numpy")}
    return {"torchscale": __version__, "python": platform.python_version(), **libraries}
