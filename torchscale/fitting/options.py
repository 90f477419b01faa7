"""This module defines and checks the options of a fit, without importing torch."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

from torchscale.errors import InputError, describe_unknown_name

Order = int | Literal["auto"]
HIGHEST_ORDER = 8
SAMPLERS = ("batched", "nuts", "hmc")
CONTROLS = ("temperature", "coupling")
CORRECTIONS = ("any", "fast", "none")
GIVEN_AS = ("counts", "density")
# The option `plain` is short for these.
PLAIN = {"order": 0, "field_order": 0, "scan": False}
# These options say what the model is, so a plan settles them.
PLANNED = (
    *("order", "field_order", "law", "fix", "start", "free", "priors", "paper", "scan", "peaks"),
    *("universality", "control", "given_as", "corrections", "separate"),
)
_FEWEST_DRAWS_IN_A_CHAIN = 4
_RANGES = {"draws": (0, 10**7), "chains": (1, 1000), "warmup": (0, 10**7), "seed": (0, 2**63 - 1)}


@dataclass(frozen=True)
class Options:
    """Options holds the keywords of ``fit``, and checks them.

    The command's flags, their help and a config's keys all come from this class.

    Attributes:
        order: The number of correction terms; auto leaves it to the pool of models.
        field_order: The number of nonlinear terms in the scaling field. With both orders given,
            exactly that model is fitted to all the rows, with no pooling.
        law: The scaling law: power, bkt, log, dynamic (in time), distribution, offset (as of
            entanglement), stiffness, loss (of training runs), or your own subclass of ScalingLaw,
            which the command takes as module:Class.
        fix: Parameters to hold, with their values in the data's units: c2=0 for a Binder ratio.
            The names nu, omega, eta and z work too, here and in the next three options, and
            critical_value is F at tc.
        start: Values to try as a start, beside those found from the data.
        free: Parameters to learn although they are held by default, such as background.
        priors: Priors to replace: normal(MEAN,SD), lognormal(MEAN_OF_LOG,SD), uniform(LOW,HIGH),
            or in Python any torch distribution.
        paper: The paper's recipe: its likelihood, flat priors, field order 0, and no scan.
        scan: Check the fit under cuts of the sizes and the window. With a given order, this also
            finds the systematic error.
        draws: Kept draws over all chains; 0 gives Laplace errors, with no sampling.
        chains: The least number of chains. Each member of the pool has its own, and the batched
            sampler runs each as up to five shorter ones.
        warmup: Discarded steps of each chain.
        sampler: The batched HMC, or Pyro's own nuts or hmc.
        seed: One seed gives one result.
        device: A torch device; by default that of the data.
        workers: The most processes for Pyro's own nuts or hmc; by default one for each core.
        optimizer: A torch.optim class that takes the members to their maxima, or in Python any
            function from parameters to an optimizer. The default is torchscale's BatchedBFGS.
        peaks: Fit the position and the height of each size's maximum, in place of the curves.
        dim: The dimension of the system, for eta, beta, gamma and the nearest classes.
        universality: A universality class whose exponents to hold, such as ising-3d.
        control: Whether T is a temperature or a coupling, for a law that depends on it.
        plain: A plain collapse, with no corrections: short for order 0, field order 0 and no
            scan.
        given_as: Whether a distribution holds counts, of each value or bin, or a density. By
            default that is guessed, and a note says which.
        corrections: What you know of the corrections to scaling. With any, next to nothing is
            assumed. With fast, omega is at least 1/nu. With none, the sizes are beyond
            corrections, though the scaling field may be nonlinear.
        separate: Exponents of which each system has its own, in a fit of several systems: c1
            gives c1_A and c1_B.
    """

    order: Order = "auto"
    field_order: Order = "auto"
    law: Any = "power"
    fix: Mapping[str, float] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    free: Collection[str] = ()
    priors: Mapping[str, Any] = field(default_factory=dict)
    paper: bool = False
    scan: bool = True
    draws: int = 1000
    chains: int = 2
    warmup: int = 30
    sampler: str = "batched"
    seed: int = 0
    device: Any = None
    workers: int | None = None
    optimizer: Any = None
    peaks: bool = False
    dim: int | None = None
    universality: str | None = None
    control: str | None = None
    plain: bool = False
    given_as: str | None = None
    corrections: str = "any"
    separate: Collection[str] = ()

    def __post_init__(self) -> None:
        """Check each option and bring it to a standard form, and then check them together."""
        tidy: dict[str, Any] = {
            "fix": _check_numbers("fix", self.fix),
            "start": _check_numbers("start", self.start),
            "free": _check_names("free", self.free),
            "separate": _check_names("separate", self.separate),
            "priors": _check_mapping("priors", self.priors),
            "device": None if self.device is None else str(self.device),
        }
        for name in ("order", "field_order"):
            if getattr(self, name) != "auto":
                tidy[name] = _check_whole(name, getattr(self, name), 0, HIGHEST_ORDER, "'auto' or ")
        for name, bounds in _RANGES.items():
            tidy[name] = _check_whole(name, getattr(self, name), *bounds)
        for name in ("workers", "dim"):
            if getattr(self, name) is not None:
                tidy[name] = _check_whole(name, getattr(self, name), 1)
        vars(self).update(tidy)  # a frozen dataclass refuses ordinary assignment
        self._check_together()
        self._check_corrections()
        if self.plain:  # one fit has one set of options, however it was asked for
            vars(self).update(PLAIN, plain=False)

    def of_the_model(self) -> "Options":
        """Return a copy with the options that a plan settles, and the defaults for all others."""
        return Options(**{name: getattr(self, name) for name in PLANNED})

    def _check_together(self) -> None:
        """Refuse unknown choices, and options that contradict one another."""
        for name in ("paper", "scan", "peaks", "plain"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")
        if not isinstance(self.universality, str | None):
            raise InputError(f"universality must name a class, not be {self.universality!r}")
        if self.sampler not in SAMPLERS:
            raise InputError(describe_unknown_name("sampler", self.sampler, SAMPLERS))
        if self.control not in (None, *CONTROLS):
            raise InputError(describe_unknown_name("control", self.control, CONTROLS))
        if self.given_as not in (None, *GIVEN_AS):
            raise InputError(describe_unknown_name("kind of distribution", self.given_as, GIVEN_AS))
        if self.optimizer is not None and not callable(self.optimizer):
            raise InputError(f"optimizer must be a torch.optim class, not {self.optimizer!r}")
        if 0 < self.draws < _FEWEST_DRAWS_IN_A_CHAIN * self.chains:
            raise InputError(
                f"draws must be 0, or at least {_FEWEST_DRAWS_IN_A_CHAIN} for each of the "
                f"{self.chains} chains, not {self.draws}"
            )
        if self.paper and self.field_order not in (0, "auto"):
            raise InputError("the paper's recipe has field order 0; leave out paper or field_order")
        if self.plain and not {self.order, self.field_order} <= {0, "auto"}:
            raise InputError("a plain collapse has both orders 0; leave out plain or the order")
        for option in ("start", "free", "priors"):
            if both := sorted(set(self.fix) & set(getattr(self, option))):
                raise InputError(f"{both[0]} is named in both fix and {option}; choose one")

    def _check_corrections(self) -> None:
        """Refuse an assumption about the corrections if another option also states one."""
        if self.corrections not in CORRECTIONS:
            raise InputError(
                describe_unknown_name("kind of corrections", self.corrections, CORRECTIONS)
            )
        if self.corrections == "any":
            return
        rivals = {
            "order": self.order != "auto",
            "plain": self.plain,
            "paper": self.paper,
            "the setting of omega": bool({"c3", "omega"} & {*self.fix, *self.priors}),
            "separate": self.corrections == "fast" and bool({"c3", "omega"} & {*self.separate}),
        }
        for name, is_given in rivals.items():
            if is_given:
                raise InputError(
                    f"corrections={self.corrections} and {name} both say what the corrections "
                    "are; leave out one of them"
                )


def _check_whole(
    name: str, value: Any, lowest: int, highest: float = math.inf, prefix: str = ""
) -> int:
    """Return an option as an int, provided that it is a whole number within the limits.

    ``prefix`` names any other allowed value in the message, as in ``"'auto' or "``.
    """
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be {prefix}a whole number, not {value!r}")
    if not lowest <= int(value) <= highest:
        allowed = f"{lowest} or more" if highest == math.inf else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be {prefix}{allowed}, not {value}")
    return int(value)


def _check_mapping(option: str, settings: Any) -> dict[str, Any]:
    """Return an option as a dict, provided that it is a mapping or ``None``."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"{option} must map names of parameters to values, not be {settings!r}")
    return dict(settings or {})


def _check_numbers(option: str, settings: Any) -> dict[str, float]:
    """Return an option as a dict of floats, provided that every value is a finite number."""
    numbers = {}
    for name, value in _check_mapping(option, settings).items():
        try:
            numbers[name] = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            numbers[name] = math.nan
        if not math.isfinite(numbers[name]):
            raise InputError(f"{option} {name}={value!r}: the value is not a finite number")
    return numbers


def _check_names(option: str, names: Any) -> tuple[str, ...]:
    """Return an option as a sorted tuple of names. It may be one name, several, or ``None``."""
    if isinstance(names, str):
        return (names,)
    if not names:
        return ()
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must list names of parameters, not be {names!r}")
    return tuple(sorted(names))
