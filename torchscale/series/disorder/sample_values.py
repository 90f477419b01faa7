"""This module computes what each sample puts into an average ``[x]``, from its rows.

A function of averages in time, such as ``<m>^2``, is biased by 1/N in a series of N steps, and
more samples do not mend that. Halves of the series have twice the bias, which shows how much to
take away. For ``<m>^2``, what is left is the product of the means of the two halves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from torchscale.errors import InputError, list_briefly
from torchscale.series.disorder.labelled_rows import LabelledPoint
from torchscale.series.gathering import FEWEST_SAMPLES
from torchscale.series.observables import list_means, parse_formula
from torchscale.series.quantities import Quantities
from torchscale.series.thermalisation import find_transient

_QUARTERS = 4


@dataclass(frozen=True, eq=False)
class Samples:
    """Samples hold the disorder samples at one point, each reduced to its value of each term.

    A term is what stands between ``[`` and ``]`` in a formula.

    Attributes:
        point: The rows, without those that were cut.
        labels: The number of each sample's label, in ascending order.
        lengths: The number of rows of each sample.
        values: Each sample's value of each term, with shape (samples, terms).
        halves: The values from each half of a sample's rows, with shape (2, samples, terms). A
            sample with a single row has NaN for its empty half.
        removed: The bias that was taken from ``values``. It is NaN where it could not be found.
        remaining: An estimate of the bias that is left, which is noisy for any one sample.
        cut: How many steps were left out at the start of the runs, for thermalisation.
        drifts: Whether the thermalisation seems to last beyond that cut.
    """

    point: LabelledPoint
    labels: np.ndarray
    lengths: np.ndarray
    values: np.ndarray
    halves: np.ndarray
    removed: np.ndarray
    remaining: np.ndarray
    cut: int
    drifts: bool

    def __len__(self) -> int:
        return len(self.labels)

    def locate(self, sample: int) -> str:
        """Name the file and the line of a sample's first row."""
        return self.point.locate(int(self.lengths[:sample].sum()))


def evaluate_samples(point: LabelledPoint, quantities: Quantities, discard: int | None) -> Samples:
    """Cut the thermalisation, or ``discard`` steps, and find each sample's value of each term."""

    def get_setting(name: str) -> Any:
        return quantities.get_setting(name, point.L, np.float64(point.T))

    # A term without < > is averaged over the sample's rows as a whole: [m^2] is [<m^2>].
    terms = [term if list_means(term) else f"mean({term})" for term in quantities.moments]
    point, cut, drifts = _thermalise(point, terms, get_setting, discard)
    labels, starts, lengths = np.unique(point.rows["label"], return_index=True, return_counts=True)
    # These are the number of rows in each quarter of each sample, and the quarter of each row.
    counts = np.diff(lengths[:, None] * np.arange(_QUARTERS + 1) // _QUARTERS)
    quarter = np.repeat(np.arange(counts.size), counts.ravel())

    @cache
    def sum_quarters(moment: str) -> np.ndarray:
        values = _evaluate_rows(point, moment, get_setting)
        return np.bincount(quarter, values, counts.size).reshape(counts.shape)

    def evaluate_parts(parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the terms in each of so many parts of each sample's series.

        Return them with shape (samples, parts, terms), and their mean over the parts.
        """
        part_lengths = counts.reshape(len(labels), parts, -1).sum(axis=2)

        def compute_mean(moment: str) -> np.ndarray:
            return sum_quarters(moment).reshape(len(labels), parts, -1).sum(axis=2) / part_lengths

        values = _evaluate_terms(terms, point, get_setting, compute_mean)
        return values, (values * (part_lengths / lengths[:, None])[..., None]).sum(axis=1)

    with np.errstate(all="ignore"):
        _, whole = evaluate_parts(1)
        halves, of_halves = evaluate_parts(2)
        _, of_quarters = evaluate_parts(_QUARTERS)
        if not np.isfinite(whole).all():
            sample, term = np.argwhere(~np.isfinite(whole))[0]
            raise InputError(
                f"{point.locate(starts[sample])}: {_spell(terms[term])} is not finite for the "
                "sample that begins there"
            )
        is_linear = [_is_linear(term, point, get_setting) for term in terms]
        removed = np.where(is_linear, 0, of_halves - whole)
        removed[~np.isfinite(removed)] = np.nan
        values = whole - np.nan_to_num(removed)
        # What is left falls as 1/N^2, so it is four times as large for a series of half the length.
        remaining = np.where(is_linear, 0, (2 * of_halves - of_quarters - values) / 3)
    remaining[~np.isfinite(remaining)] = 0
    return Samples(
        point, labels, lengths, values, halves.swapaxes(0, 1), removed, remaining, cut, drifts
    )


def _evaluate_terms(
    terms: Sequence[str],
    point: LabelledPoint,
    setting: Callable[[str], Any],
    compute_mean: Callable[[str], Any],
) -> np.ndarray:
    """Evaluate the terms along a last axis. Beside a ``<y>``, a column x stands for ``<x>``."""

    def look_up(name: str) -> Any:
        return compute_mean(name) if name in point.columns else setting(name)

    return np.stack(
        [parse_formula(term).evaluate(look_up, compute_mean) for term in terms], axis=-1
    )


def _is_linear(term: str, point: LabelledPoint, setting: Callable[[str], Any]) -> bool:
    """Return whether a term is linear in its means, and so has no bias.

    The term is evaluated along a random line in the space of its means, where it must not curve.
    """
    rng = np.random.default_rng(0)

    @cache
    def draw_line(moment: str) -> np.ndarray:
        return np.linspace(-1 - rng.random(), 1 + rng.random(), 5)

    values = _evaluate_terms([term], point, setting, draw_line)[:, 0]
    return bool((abs(np.diff(values, 2)) <= 1e-12 * abs(values).max()).all())


def _evaluate_rows(point: LabelledPoint, moment: str, setting: Callable[[str], Any]) -> np.ndarray:
    """Evaluate an expression in every row, and refuse the first row in which it is not finite."""
    formula, columns = parse_formula(moment), point.columns
    values = formula.evaluate(lambda name: columns[name] if name in columns else setting(name))
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        names = (name for name in formula.names if name in columns)
        shown = list_briefly(f"{name} = {columns[name][bad[0]]:g}" for name in names)
        raise InputError(
            f"{point.locate(bad[0])}: {_spell(moment)} is not finite for {shown} ({len(bad):,} of "
            f"the {len(values):,} rows at L = {point.L:g}, T = {point.T:g}). Leaving such rows "
            "out would bias the average: store the values with more digits, or change the formula"
        )
    return np.broadcast_to(values, len(point.rows["label"]))


def _thermalise(
    point: LabelledPoint, terms: Sequence[str], setting: Callable[[str], Any], discard: int | None
) -> tuple[LabelledPoint, int, bool]:
    """Cut the start of all runs of a point alike.

    The average over the runs at each step shows a transient that the noise of one run would hide.
    Return the point without the cut rows, the number of steps that were cut, and whether the runs
    still drift.
    """
    steps = point.rows["step"]
    run_lengths = np.diff(np.flatnonzero(steps == 0), append=len(steps))
    lengths = np.repeat(run_lengths, run_lengths)  # This is the length of each row's run.
    usual_length = int(np.median(run_lengths))
    if discard:
        short = np.flatnonzero(lengths <= discard)
        if len(short):
            raise InputError(
                f"{point.locate(short[0])}: --discard {discard} leaves nothing of the run that "
                f"begins there, whose length is {lengths[short[0]]}"
            )
        return point.take(steps >= discard), discard, False
    if discard == 0 or usual_length < FEWEST_SAMPLES:
        return point, 0, False
    # The same runs must enter at every step, or the differences between samples would show.
    common = (lengths >= usual_length) & (steps < usual_length)
    profiles = []
    for moment in dict.fromkeys(moment for term in terms for moment in list_means(term)):
        values = _evaluate_rows(point, moment, setting)[common]
        profiles.append(np.bincount(steps[common], values))
        if values.min() < 0:  # The signs of the samples may cancel in the average.
            profiles.append(np.bincount(steps[common], abs(values)))
    cut, drifts = find_transient(profiles)
    if cut:
        point = point.take(steps >= np.minimum(cut, lengths // 2))
    return point, cut, drifts


def _spell(text: str) -> str:
    """Write the powers in a parsed formula as the user does, with ``^``."""
    return text.replace(" ** ", "^")
