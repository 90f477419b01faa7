"""This module defines ``ScalingLaw``, the base of all laws, and ``Scaled``, which they return."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.model.frame import Frame, Points
from torchscale.model.parameters import Parameter, store_raw

Values = Mapping[str, Tensor]  # the value of each parameter, usually of shape (..., 1)


class _ScaledInOneVariable(NamedTuple):
    """These are the four fields into which ``Scaled`` unpacks."""

    x1: Tensor
    x2: Tensor | None
    log_scale: Tensor
    background: Tensor | None = None


class Scaled(_ScaledInOneVariable):
    """A Scaled is a law's statement that A = exp(log_scale) F(x1, xh, x2) + background.

    Each field broadcasts to shape (..., N). This is a named tuple of the first four fields. ``xh``
    is a further attribute, which you pass by keyword and read as ``scaled.xh``. So a ``Scaled``
    unpacks into four values whether or not F has that argument.

    Attributes:
        x1: The scaling variable, of order one on the largest size.
        x2: The correction variable, one on the smallest size. It may be ``None`` at order 0.
        log_scale: The logarithm of the prefactor, about zero on the largest size.
        background: A regular part, in the units of A, or ``None``.
        xh: A second scaling variable, of order one on the largest size, or ``None``.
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
        """Return a copy with some fields changed. Unlike a named tuple's method, this keeps xh."""
        return Scaled(**{**self._asdict(), "xh": self.xh, **changes})


class ScalingLaw(nn.Module):
    """A ScalingLaw says how the measurements at all sizes collapse onto one function F.

    To write one, subclass it, list its parameters in ``declare``, and write ``forward``. All other
    methods have defaults.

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
    #: It is empty if the law has no such exponent.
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
        """Return the table as ``fit`` is to take it. By default it is unchanged.

        A law may drop or bin rows here, and then says so in the table's notes.

        Args:
            data: The user's table.
        """
        return data

    @classmethod
    def make_frames(cls, data: ScalingData, named: Collection[str]) -> tuple[Frame, ...]:
        """Make the frame of each of ``data.parts``.

        Args:
            data: The table.
            named: The parameters that the user has freed, given a prior, or fixed at a value other
                than zero.
        """
        return tuple(Frame.of(data, part) for part in range(len(data.parts)))

    def declare(self) -> list[Parameter]:
        """List the law's parameters, each with its prior.

        The base class declares tc, c2, and the terms of ``field``, ``h_field`` and
        ``regular_parts``. A table that scans only h has no tc, and its nonlinear terms are in h -
        hc.
        """
        frame, terms = self.frame, range(1, self.field_order + 1)
        parameters = []
        if not frame.scans_only_h:
            parameters.append(Parameter("tc", frame.t_mid, 3 * frame.t_half, step=frame.t_half))
        parameters.append(Parameter("c2", 0.0, 5.0, step=1.0, shared=False))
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
        """Evaluate the law. Every subclass must write this, without branching on the values.

        Args:
            points: The N places at which to evaluate it.
            p: The value of each declared parameter, with shape (..., 1). An optional term that is
                left out has no entry.

        Returns:
            The arguments and the prefactor of F, each of which broadcasts to shape (..., N).
        """
        raise NotImplementedError

    def roughness(self, points: Points, p: Values) -> Tensor | None:
        """Return the sd of any part of A, or of log A, that is no smooth function of the points.

        Args:
            points: The N places at which to evaluate it.
            p: The value of each parameter, with shape (..., 1).

        Returns:
            A tensor of shape (..., N), or ``None``, the default, if there is no such part.
        """
        return None

    def compute_trend(self, x1: Tensor, p: Values) -> Tensor | None:
        """Compute the logarithm of any known factor of F. The Gaussian process fits the rest.

        Args:
            x1: The scaling variable, with shape (..., N).
            p: The value of each parameter, with shape (..., 1).

        Returns:
            A tensor of shape (..., N), or ``None``, the default, if no factor is known.
        """
        return None

    def compute_scatter(self, points: Points, others: Points, p: Values) -> Tensor | None:
        """Compute the covariance of any part of A that does not scale.

        Unlike the ``roughness``, that part may link points, such as those of one training run.

        Args:
            points: The N places of the rows of the matrix.
            others: The M places of its columns.
            p: The value of each parameter, with shape (..., 1).

        Returns:
            A tensor of shape (..., N, M), or ``None``, the default, if there is no such part.
        """
        return None

    def guesses(self) -> dict[str, Sequence[float]]:
        """Return the values of some parameters to try as starts. Every combination is scored.

        The base class has a grid of tc, which reaches beyond the data, and one of any hc.
        """
        places = [-2.5, -1.5, *(k / 6 for k in range(-6, 7)), 1.5, 2.5]
        frame = self.frame
        guesses: dict[str, Sequence[float]] = {}
        if not frame.scans_only_h:
            guesses["tc"] = [frame.t_mid + frame.t_half * place for place in places]
        if frame.h is not None:
            guesses["hc"] = [frame.h.mid + frame.h.half * place / 3 for place in range(-3, 4)]
        return guesses

    def levelled(self, sizes: np.ndarray, at_tc: np.ndarray) -> dict[str, np.ndarray]:
        """Find the starts that make the sizes agree with one another at each guess of tc.

        The base class finds c2, as the slope of log |A| against log L. That is zero for a guess at
        which A changes sign.

        Args:
            sizes: The distinct sizes, in ascending order, with shape (sizes,).
            at_tc: Each size's A at each guess of tc, with shape (sizes, guesses).

        Returns:
            For some parameters, the start at each guess, with shape (guesses,).
        """
        usable = (at_tc > 0).all(0) | (at_tc < 0).all(0)
        log_A = np.log(np.where(usable, abs(at_tc), 1.0))
        slopes, _ = np.polyfit(np.log(sizes), log_A, 1)
        return {"c2": slopes}

    def units(self, p: Values) -> tuple[Tensor | float, Tensor | float]:
        """Return the factors that turn x1 and the prefactor into the user's units.

        For a power law, they turn x1 into (T - tc) L^c1, and exp(log_scale) into L^c2. Under
        ``log_x``, the first multiplies exp(x1).

        Args:
            p: The value of each parameter, all with one shape.

        Returns:
            The two factors, each a number or a tensor of that shape. By default both are 1.
        """
        return 1.0, 1.0

    def h_unit(self, p: Values) -> Tensor | float:
        """Return the factor that turns xh into the user's units, such as (h - hc) L^ch.

        Args:
            p: The value of each parameter, all with one shape.

        Returns:
            A number, or a tensor of that shape. By default it is 1.
        """
        return 1.0

    def derived(self, p: Values) -> dict[str, Tensor]:
        """Compute further quantities to report. The base class has nu and ratios of exponents.

        Args:
            p: The value of each parameter, all with one shape.

        Returns:
            Tensors of that shape, by name. In a joint fit, ``c2/c1`` becomes ``c2_<label>/c1``.
        """
        derived = {"nu": 1 / p["c1"]} if "c1" in p else {}
        ratios = [("c2", "c1")]
        if self.frame.h is not None:
            ratios += [("ch", "c1"), ("c2", "ch")]
        return derived | {f"{a}/{b}": p[a] / p[b] for a, b in ratios if a in p and b in p}

    def window(self, T: Tensor, A: Tensor, p: Values) -> Tensor | None:
        """Mark the rows that the law can describe, if it knows of any that it cannot.

        Args:
            T: The temperature of each row, with shape (N,).
            A: The measured values, with shape (N,).
            p: One value of each parameter, from a first fit.

        Returns:
            A mask of shape (N,), or ``None``, the default, which rules out no row.
        """
        return None

    def notes(self, p: Values) -> list[str]:
        """Return the sentences in which a result should state the law's assumptions.

        Args:
            p: One value of each parameter, from the fit.
        """
        return []

    def field(self, points: Points, p: Values) -> Tensor:
        """Compute the scaling field t (1 + b1 t + ...), where t = T - tc, in the units of T.

        Args:
            points: The N places at which to evaluate it.
            p: The value of each parameter, with shape (..., 1).

        Returns:
            A tensor of shape (..., N).
        """
        if self.frame.scans_only_h:
            raise InputError("all rows have one T, but this law needs it to vary")
        return self._add_nonlinear_terms(points.T - p["tc"], p)

    def _add_nonlinear_terms(self, t: Tensor, p: Values) -> Tensor:
        """Return t (1 + b1 t + ...), up to the field order."""
        return torch.addcmul(t, t, self._sum_series(t, p, "b")) if self.field_order else t

    def h_field(self, points: Points, p: Values) -> Tensor:
        """Compute the scaling field (h - hc) exp(ht t), in units of half the range of h.

        In a table with one T, h - hc has the terms of ``field`` instead. A surface has no terms in
        h, because on a few values of h they would trade against the exponents.

        Args:
            points: The N places at which to evaluate it. The table must scan h.
            p: The value of each parameter, with shape (..., 1).

        Returns:
            A tensor of shape (..., N).
        """
        assert self.frame.h is not None
        field = points.h - p["hc"]
        if "ht" in p:
            field = field * (p["ht"] * (points.T - p["tc"])).exp()
        elif self.frame.scans_only_h:
            field = self._add_nonlinear_terms(field, p)
        return field / self.frame.h.half

    def regular_parts(
        self, points: Points, p: Values, log_scale: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Apply the analytic factor exp(g1 t + ...) to a prefactor, and look up the background.

        Args:
            points: The N places at which to evaluate them.
            p: The value of each parameter, with shape (..., 1).
            log_scale: The logarithm of the law's own prefactor, with shape (..., N).

        Returns:
            The last two fields of a ``Scaled``: the new ``log_scale``, and the background, which
                has shape (..., 1) or is ``None``.
        """
        if "g1" in p:
            t = points.h - p["hc"] if self.frame.scans_only_h else points.T - p["tc"]
            log_scale = log_scale + self._sum_series(t, p, "g")
        return log_scale, p.get("background")

    def _sum_series(self, t: Tensor, p: Values, letter: str) -> Tensor:
        """Sum b1 t + b2 t^2 + ... up to the field order, with ``letter`` in the place of b."""
        total = p[f"{letter}{self.field_order}"] * t
        for k in range(self.field_order - 1, 0, -1):
            total = (total + p[f"{letter}{k}"]) * t
        return total

    def learn(self, parameter: Parameter, value: Tensor, fixed: bool) -> None:
        """Make a parameter the law's own, so that it reads and sets as an attribute.

        ``ScalingGP`` calls this for each parameter of its law.

        Args:
            parameter: The declaration.
            value: The first value, as a scalar tensor in the user's units.
            fixed: Whether to keep the value itself in the buffer ``fixed_<name>``. Otherwise its
                raw number becomes the ``nn.Parameter`` called ``raw_<name>``.
        """
        self._learned[parameter.name] = parameter
        if fixed:
            self.register_buffer(f"fixed_{parameter.name}", value)
        else:
            self.register_parameter(f"raw_{parameter.name}", nn.Parameter(parameter.to_raw(value)))

    def values(self) -> dict[str, Tensor]:
        """Return the present value of each parameter that the law owns, in the user's units."""
        return {name: getattr(self, name) for name in self._learned}

    def initialize(self, **values: Any) -> "ScalingLaw":
        """Set parameters and return the law, as ``initialize`` of a GPyTorch module does.

        Args:
            **values: Values such as ``tc=2.27``, or raw numbers such as ``raw_tc=0.0``.
        """
        for name, value in values.items():
            if name in self._learned:
                setattr(self, name, value)
            elif name in dict(self.named_parameters(recurse=False)):
                store_raw(self, name, torch.as_tensor(value, dtype=torch.float64))
            else:
                raise AttributeError(f"Unknown parameter {name} for {type(self).__name__}")
        return self

    def __getattr__(self, name: str) -> Any:
        """Return the value of a parameter that the law owns, or else an ordinary attribute."""
        if name not in self.__dict__.get("_learned", ()):
            return super().__getattr__(name)
        if hasattr(self, f"fixed_{name}"):
            return getattr(self, f"fixed_{name}")
        return self._learned[name].link(getattr(self, f"raw_{name}"))

    def __setattr__(self, name: str, value: Any) -> None:
        """Set a parameter that the law owns in place, or else an ordinary attribute."""
        if name not in self.__dict__.get("_learned", ()):
            super().__setattr__(name, value)
            return
        parameter = self._learned[name]
        with torch.no_grad():
            if hasattr(self, f"fixed_{name}"):
                getattr(self, f"fixed_{name}").copy_(torch.as_tensor(value, dtype=torch.float64))
            else:
                getattr(self, f"raw_{name}").copy_(parameter.to_raw(parameter.checked(value)))
