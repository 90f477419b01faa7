"""What every scaling law has in common."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.parameters import Parameter, store

Values = Mapping[str, Tensor]


class _ScaledInOneVariable(NamedTuple):
    x1: Tensor
    x2: Tensor | None
    log_scale: Tensor
    background: Tensor | None = None


class Scaled(_ScaledInOneVariable):
    """A law's statement that A = exp(log_scale) F(x1, xh, x2) + background.

    Attributes:
        x1: The scaling variable, of order one on the largest size.
        x2: The correction variable, one on the smallest size; not needed at order 0.
        log_scale: The logarithm of the prefactor, about zero on the largest size.
        background: A regular part, in the units of A.
        xh: A second scaling variable, of order one on the largest size, if F has one. Only its
            name reaches it, so the statement always unpacks into the four others.
    """

    xh: Tensor | None = None

    def __new__(
        cls,
        x1: Tensor,
        x2: Tensor | None,
        log_scale: Tensor,
        background: Tensor | None = None,
        *,
        xh: Tensor | None = None,
    ) -> "Scaled":
        scaled = tuple.__new__(cls, (x1, x2, log_scale, background))
        scaled.xh = xh
        return scaled

    def _replace(self, **changes: Any) -> "Scaled":
        return Scaled(**{**self._asdict(), "xh": self.xh, **changes})


class ScalingLaw(nn.Module):
    """A scaling law. Subclass it, list its parameters in ``declare``, and write ``forward``.

    ``forward`` is a pure function of the points and of the values ``p``, each of shape
    (..., 1), so one law serves any batch of starts or draws. Inside a ``ScalingGP`` the law
    also owns learnable parameters, which read and set as attributes: ``law.tc``.

    Examples:
        >>> import torchscale as ts
        >>> class Linear(ts.ScalingLaw):  # A = L^c2 F[(T - tc) L]
        ...     def forward(self, points, p):
        ...         x1 = self.field(points, p) * points.log_to_largest.exp() / self.frame.t_half
        ...         return ts.Scaled(x1, None, p["c2"] * points.log_to_largest)
        >>> ts.LogPosterior(ts.artificial_data(1, points=7), law=Linear, order=0).names[:2]
        ['tc', 'c2']

    Args:
        frame: The normalisation of the data.
        order: The number of correction terms.
        field_order: The number of nonlinear terms in the scaling field.
        dimensionless: Whether c2 is fixed at 0, which leaves no amplitude or background.
    """

    #: Axis labels, in matplotlib's maths; {L}, {T}, {h} and {A} stand for the columns.
    x_label = r"$X_1$"
    h_label = r"$X_h$"
    y_label = r"$F$"
    #: Whether the critical point is expected to lie within the range of T.
    brackets_tc = True
    #: The exponent that c3 is measured against, which makes its prior the same for L and L^d.
    exponent = "c1"
    #: The physical parameters, whose mixing and stability are checked.
    key_parameters: tuple[str, ...] = ("tc", "c1", "c2", "b", "hc", "ch")
    #: The parameters and the derived quantities that several systems have in common.
    universal: tuple[str, ...] = (
        *("c1", "c2", "c3", "nu", "c1_hat", "c2_hat"),
        *("sigma", "z", "tau", "D", "ch", "ch_hat"),
    )
    #: Whether x1 is the logarithm of the scaling variable, for a T that spans decades.
    log_x = False
    #: Whether F is positive, and the Gaussian process describes its logarithm. Errors and
    #: corrections are then relative ones, and there can be no background.
    log_A = False
    #: Whether F at x1 = 0 is the observable's critical value. It counts only if there is a tc.
    has_critical_value = True
    #: Whether a table may have a second variable h.
    takes_h = True
    #: Parameters of the Gaussian process that are held, unless ``fix`` or ``priors`` names them.
    holds: Mapping[str, float] = {}
    #: Optional terms that a fit never adds by itself.
    only_on_request: tuple[str, ...] = ()
    #: Whether each row is a training run, so that a prediction includes the scatter between runs.
    describes_runs = False
    #: "temperature" or "coupling", if the user has said which T is.
    control: str | None = None

    def __init__(
        self, frame: Frame, order: int = 1, field_order: int = 0, dimensionless: bool = False
    ) -> None:
        super().__init__()
        self.frame, self.order, self.field_order = frame, order, field_order
        self.dimensionless = dimensionless
        if frame.scans_only_h and self.exponent == "c1":
            self.exponent = "ch"
        if frame.is_logged:
            self.log_A = True
        self._learned: dict[str, Parameter] = {}

    @classmethod
    def prepared(cls, data: ScalingData) -> ScalingData:
        """The table that ``fit`` takes. Whatever this changes, it says in the table's notes."""
        return data

    @classmethod
    def make_frame(cls, data: ScalingData, part: int, named: Collection[str]) -> Frame:
        """Make the frame of one part of a table. ``named`` has the terms that the user asks for."""
        return Frame.of(data, part)

    def declare(self) -> list[Parameter]:
        """The parameters. Here: tc, c2, and those of ``field``, ``h_field`` and ``regular_parts``.

        A table that scans only h has no tc, and its nonlinear terms are in h - hc.
        """
        frame, terms = self.frame, range(1, self.field_order + 1)
        parameters = [Parameter("c2", 0.0, 5.0, step=1.0, shared=False)]
        if not frame.scans_only_h:
            parameters.insert(0, Parameter("tc", frame.t_mid, 3 * frame.t_half, step=frame.t_half))
        low, high = frame.scanned_range
        parameters += [Parameter(f"b{k}", 0.0, 0.5 / (high - low) ** k) for k in terms]
        if not self.dimensionless:
            parameters += [
                Parameter(f"g{k}", 0.0, 0.5 / (high - low) ** k, shared=False) for k in terms
            ]
        if not (self.dimensionless or frame.is_logged):
            parameters.append(
                Parameter("background", 0.0, frame.a_half, held=0.0, optional=True, shared=False)
            )
        return [*parameters, *self._declare_h_terms()]

    def _declare_h_terms(self) -> list[Parameter]:
        """Declare hc, and the nonlinear term of ``h_field``."""
        frame, h = self.frame, self.frame.h
        if h is None:
            return []
        parameters = [Parameter("hc", h.mid, 3 * h.half, step=h.half, held=0.0)]
        if self.field_order and not frame.scans_only_h:
            parameters.append(Parameter("ht", 0.0, 0.5 / frame.t_span))
        return parameters

    def forward(self, points: Points, p: Values) -> Scaled:
        """The law at ``points`` for the values ``p``; each output has shape (..., N)."""
        raise NotImplementedError

    def roughness(self, points: Points, p: Values) -> Tensor | None:
        """The sd of any part of A, or of log A, that follows no smooth function of the points."""
        return None

    def compute_trend(self, x1: Tensor, p: Values) -> Tensor | None:
        """Give the logarithm of any known factor of F. The Gaussian process describes the rest."""
        return None

    def compute_scatter(self, points: Points, others: Points, p: Values) -> Tensor | None:
        """Give the covariance of any part of A that does not scale, with shape (..., N, M).

        Unlike the ``roughness``, it may link points, such as those of one training run.
        """
        return None

    def guesses(self) -> dict[str, Sequence[float]]:
        """Values to try in the search for starts; every combination is scored."""
        places = [-2.5, -1.5, *(k / 6 for k in range(-6, 7)), 1.5, 2.5]
        frame, guesses = self.frame, dict[str, Sequence[float]]()
        if not frame.scans_only_h:
            guesses["tc"] = [frame.t_mid + frame.t_half * place for place in places]
        if frame.h is not None:
            guesses["hc"] = [frame.h.mid + frame.h.half * place / 3 for place in range(-3, 4)]
        return guesses

    def levelled(self, sizes: np.ndarray, at_tc: np.ndarray) -> dict[str, np.ndarray]:
        """Starts that make the sizes agree at each guess of tc, from A there: (sizes, guesses).

        Here c2, the slope of log |A| against log L, or zero where A changes sign.
        """
        usable = (at_tc > 0).all(0) | (at_tc < 0).all(0)
        return {"c2": np.polyfit(np.log(sizes), np.log(np.where(usable, abs(at_tc), 1.0)), 1)[0]}

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        """The factors that turn x1 (exp(x1) if ``log_x``) and the prefactor into user units."""
        return 1.0, 1.0

    def h_unit(self, p: Values) -> Tensor | float:
        """The factor that turns xh into user units."""
        return 1.0

    def derived(self, p: Values) -> dict[str, Tensor]:
        """Further quantities to report. In a joint fit, ``c2/c1`` becomes ``c2_<label>/c1``."""
        found = {"nu": 1 / p["c1"]} if "c1" in p else {}
        ratios = (
            [("c2", "c1")] if self.frame.h is None else [("c2", "c1"), ("ch", "c1"), ("c2", "ch")]
        )
        return found | {f"{a}/{b}": p[a] / p[b] for a, b in ratios if a in p and b in p}

    def window(self, T: Tensor, A: Tensor, p: Values) -> Tensor | None:
        """A mask of the rows that the law can describe, if it knows of any that it cannot."""
        return None

    def notes(self, p: Values) -> list[str]:
        """What a result should say about the law's assumptions."""
        return []

    def field(self, points: Points, p: Values) -> Tensor:
        """The scaling field t (1 + b1 t + ...), with t = T - tc."""
        if self.frame.scans_only_h:
            raise InputError("all rows have one T, but this law needs it to vary")
        return self._expand(points.T - p["tc"], p)

    def _expand(self, t: Tensor, p: Values) -> Tensor:
        return torch.addcmul(t, t, self._series(t, p, "b")) if self.field_order else t

    def h_field(self, points: Points, p: Values) -> Tensor:
        """The scaling field (h - hc) exp(ht t), over half the range of h.

        In a table with one T, h - hc has the terms of ``field`` instead. A surface has no terms in
        h, because on a few values of h they would trade against the exponents.
        """
        assert self.frame.h is not None
        field = points.h - p["hc"]
        if "ht" in p:
            field = field * (p["ht"] * (points.T - p["tc"])).exp()
        elif self.frame.scans_only_h:
            field = self._expand(field, p)
        return field / self.frame.h.half

    def regular_parts(
        self, points: Points, p: Values, log_scale: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """``log_scale`` with the analytic factor exp(g1 t + ...), and the background."""
        if "g1" in p:
            t = points.h - p["hc"] if self.frame.scans_only_h else points.T - p["tc"]
            log_scale = log_scale + self._series(t, p, "g")
        return log_scale, p.get("background")

    def _series(self, t: Tensor, p: Values, letter: str) -> Tensor:
        total = p[f"{letter}{self.field_order}"] * t
        for k in range(self.field_order - 1, 0, -1):
            total = (total + p[f"{letter}{k}"]) * t
        return total

    def learn(self, parameter: Parameter, value: Tensor, fixed: bool) -> None:
        """Own a parameter, as ``raw_<name>``. A fixed one is a buffer that holds the value."""
        self._learned[parameter.name] = parameter
        if fixed:
            self.register_buffer(f"fixed_{parameter.name}", value)
        else:
            self.register_parameter(f"raw_{parameter.name}", nn.Parameter(parameter.to_raw(value)))

    def values(self) -> dict[str, Tensor]:
        """The current values of the parameters that the law owns."""
        return {name: getattr(self, name) for name in self._learned}

    def initialize(self, **values: Any) -> "ScalingLaw":
        """Set parameters, or their raw numbers, as ``initialize`` of a GPyTorch module does."""
        for name, value in values.items():
            if name in self._learned:
                setattr(self, name, value)
            elif name in dict(self.named_parameters(recurse=False)):
                store(self, name, torch.as_tensor(value, dtype=torch.float64))
            else:
                raise AttributeError(f"Unknown parameter {name} for {type(self).__name__}")
        return self

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("_learned", ()):
            return super().__getattr__(name)
        if hasattr(self, f"fixed_{name}"):
            return getattr(self, f"fixed_{name}")
        return self._learned[name].link(getattr(self, f"raw_{name}"))

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dict__.get("_learned", ()):
            super().__setattr__(name, value)
            return
        parameter = self._learned[name]
        with torch.no_grad():
            if hasattr(self, f"fixed_{name}"):
                getattr(self, f"fixed_{name}").copy_(torch.as_tensor(value, dtype=torch.float64))
            else:
                getattr(self, f"raw_{name}").copy_(parameter.to_raw(parameter.checked(value)))
