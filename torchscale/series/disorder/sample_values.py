"""What each sample puts into an average ``[x]``, from its one row or from its time series.

A function of averages in time, such as ``<m>^2``, is biased by 1/N in a series of N steps, and
more samples do not mend that. Halves of the series have twice the bias, which shows how much to
take away. For ``<m>^2``, what is left is the product of the means of the two halves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from torchscale.errors import InputError, listing
from torchscale.series.disorder.labelled_rows import LabelledPoint
from torchscale.series.gathering import FEWEST_SAMPLES, find_transient
from torchscale.series.observables import list_means, parsed
from torchscale.series.quantities import Quantities

_QUARTERS = 4


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples at one point. A term is what stands between ``[`` and ``]``.

    Attributes:
        point: The rows, without those that were cut.
        labels: The number of each sample's label, in ascending order.
        lengths: How many rows each sample has.
        values: Each sample's value of each term, shape (samples, terms).
        halves: The same from each half of its rows, (2, samples, terms); NaN for a single row.
        removed: The bias that was taken from ``values``; NaN where it could not be found.
        remaining: An estimate of the bias that is left, which is noisy for any one sample.
        cut: How many steps were left out at the start of the runs, for thermalisation.
        drifts: Whether the thermalisation seems to outlast that.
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

    def setting(name: str) -> Any:
        return quantities.get_setting(name, point.L, np.float64(point.T))

    # A term without < > is averaged over the sample's rows as a whole: [m^2] is [<m^2>].
    terms = [term if list_means(term) else f"mean({term})" for term in quantities.moments]
    point, cut, drifts = _thermalise(point, terms, setting, discard)
    labels, starts, lengths = np.unique(point.rows["label"], return_index=True, return_counts=True)
    counts = np.diff(lengths[:, None] * np.arange(_QUARTERS + 1) // _QUARTERS)
    quarter = np.repeat(np.arange(counts.size), counts.ravel())

    @cache
    def sum_quarters(moment: str) -> np.ndarray:
        values = _evaluate_rows(point, moment, setting)
        return np.bincount(quarter, values, counts.size).reshape(counts.shape)

    def evaluate_parts(parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the terms in so many parts of each series, and take the mean of the parts."""
        sizes = counts.reshape(len(labels), parts, -1).sum(axis=2)

        def mean_of(moment: str) -> np.ndarray:
            return sum_quarters(moment).reshape(len(labels), parts, -1).sum(axis=2) / sizes

        values = _evaluate_terms(terms, point, setting, mean_of)
        return values, (values * (sizes / lengths[:, None])[..., None]).sum(axis=1)

    with np.errstate(all="ignore"):
        (_, whole), (halves, of_halves), (_, of_quarters) = map(evaluate_parts, (1, 2, _QUARTERS))
        if not np.isfinite(whole).all():
            sample, term = np.argwhere(~np.isfinite(whole))[0]
            raise InputError(
                f"{point.locate(starts[sample])}: {_spell(terms[term])} is not finite for the "
                "sample that begins there"
            )
        is_linear = [_is_linear(term, point, setting) for term in terms]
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
    mean_of: Callable[[str], Any],
) -> np.ndarray:
    """Evaluate the terms along a last axis. Beside a ``<y>``, a column x stands for ``<x>``."""

    def value_of(name: str) -> Any:
        return mean_of(name) if name in point.columns else setting(name)

    return np.stack([parsed(term).evaluate(value_of, mean_of) for term in terms], axis=-1)


def _is_linear(term: str, point: LabelledPoint, setting: Callable[[str], Any]) -> bool:
    """Tell whether a term is linear in its means, and so has no bias, by trying it on a line."""
    rng = np.random.default_rng(0)

    @cache
    def draw_line(moment: str) -> np.ndarray:
        return np.linspace(-1 - rng.random(), 1 + rng.random(), 5)

    values = _evaluate_terms([term], point, setting, draw_line)[:, 0]
    return bool((abs(np.diff(values, 2)) <= 1e-12 * abs(values).max()).all())


def _evaluate_rows(point: LabelledPoint, moment: str, setting: Callable[[str], Any]) -> np.ndarray:
    """Evaluate an expression in every row, and refuse the first row in which it is not finite."""
    formula, columns = parsed(moment), point.columns
    values = formula.evaluate(lambda name: columns[name] if name in columns else setting(name))
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        names = (name for name in formula.names if name in columns)
        shown = listing(f"{name} = {columns[name][bad[0]]:g}" for name in names)
        raise InputError(
            f"{point.locate(bad[0])}: {_spell(moment)} is not finite for {shown} ({len(bad):,} of "
            f"the {len(values):,} rows at L = {point.L:g}, T = {point.T:g}). Leaving such rows "
            "out would bias the average: store the values with more digits, or change the formula"
        )
    return np.broadcast_to(values, len(point.rows["label"]))


def _thermalise(
    point: LabelledPoint, terms: Sequence[str], setting: Callable[[str], Any], discard: int | None
) -> tuple[LabelledPoint, int, bool]:
    """Cut all runs alike. Their average at each step shows a transient that one run would hide."""
    steps = point.rows["step"]
    runs = np.diff(np.flatnonzero(steps == 0), append=len(steps))
    lengths, usual = np.repeat(runs, runs), int(np.median(runs))
    if discard:
        if len(short := np.flatnonzero(lengths <= discard)):
            raise InputError(
                f"{point.locate(short[0])}: --discard {discard} leaves nothing of the run that "
                f"begins there, whose length is {lengths[short[0]]}"
            )
        return point.take(steps >= discard), discard, False
    if discard == 0 or usual < FEWEST_SAMPLES:
        return point, 0, False
    # The same runs must enter at every step, or the differences between samples would show.
    common = (lengths >= usual) & (steps < usual)
    profiles = []
    for moment in dict.fromkeys(moment for term in terms for moment in list_means(term)):
        values = _evaluate_rows(point, moment, setting)[common]
        # The signs of the samples may cancel in the average.
        for watched in (values, abs(values)) if values.min() < 0 else (values,):
            profiles.append(np.bincount(steps[common], watched))
    cut, drifts = find_transient(profiles)
    return point.take(steps >= np.minimum(cut, lengths // 2)) if cut else point, cut, drifts


def _spell(text: str) -> str:
    return text.replace(" ** ", "^")
