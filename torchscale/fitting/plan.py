"""This module defines ``FitPlan``, which holds everything that a fit decides from the data.

The planner in ``analysis/planning/`` makes a plan, and the rest of this package carries it out.
"""

import hashlib
import textwrap
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchscale.data.nominal_errors import give_nominal_errors
from torchscale.data.ordering import find_canonical_order, split_into_curves
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.options import Options
from torchscale.model.definition.specification import Specification
from torchscale.model.frame import Frame
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import get_law_name

# This has the role of each kind of alternative fit, and what a message calls it.
ALTERNATIVES = {
    "maximum": "another maximum",
    "logarithms": "the law with logarithms",
    "freed": "a fit with the held values freed",
    "default priors": "a fit with the default priors",
    "unassumed": "a fit without the assumptions",
}


@dataclass(frozen=True)
class Rows:
    """A Rows describes some rows of a table, in a way that does not depend on their order.

    Attributes:
        label: Which rows they are, in words.
        ranges: For each stretch of a curve, its part, its size and its lowest and highest T.
        h: The h of each stretch, in a table that scans a second variable.
    """

    label: str
    ranges: tuple[tuple[str, float, float, float], ...] = field(repr=False)
    h: tuple[float, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, data: ScalingData, mask: Tensor, label: str) -> "Rows":
        """Describe the rows from the first to the last masked one of each curve.

        In a table that scans h, exactly the masked rows are described.

        Args:
            data: The table, with N rows.
            mask: A mask of shape (N,).
            label: Which rows they are, in words.
        """
        if data.scans_h:
            return cls.of_each(data, mask, label)
        names = _name_parts(data)
        ranges = tuple(
            (names[curve.part], curve.L, float(curve.T[0]), float(curve.T[-1]))
            for curve in split_into_curves(data, mask)
        )
        return cls(label, ranges)

    @classmethod
    def of_each(cls, data: ScalingData, mask: Tensor, label: str) -> "Rows":
        """Describe exactly the masked rows, and none that another table has between them.

        Args:
            data: The table, with N rows.
            mask: A mask of shape (N,).
            label: Which rows they are, in words.
        """
        names = _name_parts(data)
        h = np.zeros(len(data)) if data.h is None else data.h.cpu().numpy()
        places = []
        for curve in split_into_curves(data, mask):
            for T, row_h in zip(curve.T.tolist(), h[curve.rows].tolist(), strict=True):
                places.append(((names[curve.part], curve.L, T, T), row_h))
        distinct_places = dict.fromkeys(places)
        ranges, h_of_ranges = zip(*distinct_places, strict=True)
        return cls(label, ranges, h_of_ranges if data.scans_h else ())

    def mask(self, data: ScalingData) -> Tensor:
        """Mark the rows of a table that are among these.

        Args:
            data: Any table, with N rows.

        Returns:
            A mask of shape (N,), on the table's device.
        """
        L, T, part = (column.detach().cpu().numpy() for column in (data.L, data.T, data.part))
        h = None if data.h is None else data.h.detach().cpu().numpy()
        names = _name_parts(data)
        mask = np.zeros(len(data), dtype=bool)
        for index, (label, size, low, high) in enumerate(self.ranges):
            if label not in names:
                continue
            in_range = (part == names.index(label)) & (size == L) & (low <= T) & (high >= T)
            if self.h:
                in_range &= h == self.h[index]
            mask |= in_range
        return torch.from_numpy(mask).to(data.device)


def _name_parts(data: ScalingData) -> tuple[str, ...]:
    """Return the label by which a ``Rows`` refers to each of ``data.parts``."""
    if len(data.systems) == 1:
        return data.observables
    return tuple(part.label for part in data.parts)


def compute_digest(data: ScalingData, mask: Tensor) -> str:
    """Hash the L, T and any h of some rows, so that a plan can tell them from any others."""
    order = find_canonical_order(data)
    columns = [column for column in (data.L, data.T, data.h) if column is not None]
    rows = order[mask[order]].cpu()
    # Adding zero turns -0.0, whose bytes differ, into 0.0.
    places = torch.stack(columns).cpu()[:, rows] + 0.0
    return f"{places.shape[1]}:{hashlib.sha256(places.numpy().tobytes()).hexdigest()[:16]}"


@dataclass(frozen=True)
class Check:
    """A Check names other rows on which the best member is refitted, to see if it is stable.

    Attributes:
        kind: ``"sizes"`` has fewer sizes, and ``"window"`` a narrower range of T. ``"wider"`` has
            rows that the plan gave up.
        rows: The rows.
    """

    kind: Literal["sizes", "window", "wider"]
    rows: Rows


@dataclass(frozen=True)
class Member:
    """A Member is one model of a family. It differs from the others in held values and priors.

    Attributes:
        name: What a result calls a member of the grid.
        fix: Its own values of fixed parameters.
        priors: Its own normal priors, each as a parameter's name, the shift of its centre, and
            its width. The prior of a positive parameter is that of its logarithm.
        log_prior: Its log weight before the data.
        start: The raw parameters at its maximum, from which it is optimised on another table.
        axes: A factor of their covariance there.
        kind: A ``"grid"`` member is one of the default priors on the corrections to scaling. A
            ``"stated"`` one is exactly the model that was asked for.
        ratio: The centre of its prior on c3/c1, if the grid sets one.
        strength: The correction strength that the grid gives it, on the smallest size.
        height: Its log posterior at ``start``, on the table that the plan was made from.
        converged: Whether ``start`` is a proper maximum on that table.
        places: With several systems, each one's own ratio and strength.
        log_count: The log of the number of such combinations that it stands for. It is part of
            ``log_prior``.
    """

    name: str | None = None
    fix: tuple[tuple[str, float], ...] = ()
    priors: tuple[tuple[str, float, float], ...] = ()
    log_prior: float = 0.0
    start: tuple[float, ...] = field(default=(), repr=False)
    axes: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    kind: Literal["stated", "grid"] = "stated"
    ratio: float | None = None
    strength: float | None = None
    height: float | None = field(default=None, repr=False)
    converged: bool = field(default=False, repr=False)
    places: tuple[tuple[float | None, float], ...] = field(default=(), repr=False)
    log_count: float = field(default=0.0, repr=False)


@dataclass(frozen=True)
class Family:
    """A Family holds models of one form, which are averaged.

    The weight of each is its prior times its evidence to the power ``tempering``.

    Attributes:
        specification: What the models have in common.
        members: The models.
        tempering: The power of the evidence in their weights.
        role: For an alternative, the key of ``ALTERNATIVES`` that says what it is. Among a plan's
            ``assumptions``, ``"grid"`` is every default member, ``"fast"`` and ``"none"`` are the
            models of those corrections, and ``"given"`` those with the user's c3 or critical
            values.
    """

    specification: Specification = field(hash=False)
    members: tuple[Member, ...]
    tempering: float
    role: str | None = None

    # These properties give the specification as plain data, which is how a plan is saved.
    @property
    def law(self) -> str:
        """Return the name of the scaling law."""
        return get_law_name(self.specification.law)

    @property
    def order(self) -> int:
        """Return the number of correction terms."""
        return self.specification.order

    @property
    def field_order(self) -> int:
        """Return the number of nonlinear terms in the scaling field."""
        return self.specification.field_order

    @property
    def pooled(self) -> bool:
        """Return whether the corrections have the drifts and the tied kernel of the default fit."""
        return self.specification.pooled

    @property
    def fix(self) -> tuple[tuple[str, float], ...]:
        """Return the names and the values of the parameters that all members hold."""
        return tuple(self.specification.fix.items())

    @property
    def free(self) -> tuple[str, ...]:
        """Return the parameters, such as optional terms, that are learned but held by default."""
        return tuple(sorted(self.specification.free))

    @property
    def priors(self) -> tuple[str, ...]:
        """Return the names of the parameters that have a prior from the user."""
        return tuple(self.specification.priors)


@dataclass(frozen=True)
class Reason:
    """A Reason states one decision of a plan, and its ground.

    Attributes:
        topic: What the decision is about.
        text: The decision and its ground, in words.
        noted: Whether the text is also a note of the result.
    """

    topic: str
    text: str
    noted: bool = False


@dataclass(frozen=True)
class FitPlan:
    """A FitPlan holds everything that a fit decided from the data, with the reasons.

    ``str(plan)`` says it in words. ``fit(data, plan=plan)`` decides nothing anew, and takes any
    table with the same L and T, such as a resample.

    Examples:
        >>> import torchscale as ts
        >>> plan = ts.fit(ts.artificial_data(1, points=7), fix={"c2": 0}, draws=0).plan
        >>> again = ts.fit(ts.artificial_data(1, points=7, seed=1), plan=plan, draws=0)
        >>> again.plan == plan
        True

    Attributes:
        options: The fit's options that say what the model is. The others have their defaults.
        rows: The rows that are fitted.
        grid: The number of those rows, and a digest of their L, T and any h.
        frames: The normalisation of each observable.
        family: The models whose average is the answer.
        reference: For given orders, the default family, which gives their systematic error.
        alternatives: Other maxima and models, which the answer is held against.
        checks: Other rows, on which the best member is refitted.
        too_large_errors: The factor by which the quoted errors exceed the scatter, if by far.
        reasons: Why each of these is as it is.
        model: A user's own ``ScalingGP``, kernel or mean. It is not saved.
        nominal_error: For exact data, the error that each point is given, as a share of half the
            range of its curve.
        assumptions: The families that show what each assumption about the corrections does.
        systems: With several systems, the plan by which each is fitted alone.
    """

    options: Options = field(hash=False)
    rows: Rows
    grid: str
    frames: tuple[Frame, ...]
    family: Family
    reference: Family | None = None
    alternatives: tuple[Family, ...] = ()
    checks: tuple[Check, ...] = ()
    too_large_errors: float | None = None
    reasons: tuple[Reason, ...] = ()
    model: ScalingGP | None = field(default=None, compare=False, repr=False)
    nominal_error: float | None = None
    assumptions: tuple[Family, ...] = field(default=(), repr=False)
    systems: dict[str, "FitPlan"] = field(default_factory=dict, hash=False, repr=False)

    def fill_errors(self, data: ScalingData) -> ScalingData:
        """Give a table the plan's nominal errors, if the plan is for exact data.

        Args:
            data: A table with the planned observables.

        Returns:
            The table with those errors. If the plan has none, it is ``data`` itself.
        """
        if self.nominal_error is None:
            return data
        logged = [self.family.specification.law(frame).log_A for frame in self.frames]
        return give_nominal_errors(data, self.nominal_error, logged)

    def __str__(self) -> str:
        return textwrap.fill(" ".join(reason.text for reason in self.reasons), 100)
