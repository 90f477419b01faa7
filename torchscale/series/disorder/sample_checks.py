"""The notes on the samples at each point, and the warnings that they call for."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from torchscale.errors import InputError, listing
from torchscale.series.disorder.sample_jackknife import SampleEstimate
from torchscale.series.disorder.sample_values import Samples
from torchscale.series.jackknife import Evaluate
from torchscale.series.tabulation import FREEDOM_PER_MODE, conditioned
from torchscale.warnings import (
    FewSamplesWarning,
    SampleLabelsWarning,
    ScalingWarning,
    ShortRunWarning,
)

# benchmarks/disorder.py measures how often each warning fires on sound and on unsound data.
FEWEST_SAMPLES = 10  # an error from fewer is uncertain by more than a quarter
MOST_SKEW = 0.5  # of an average's own distribution; one sample alone gives 1
MOST_BIAS = 0.5  # in errors
SIGNIFICANCE = 3.5  # standard deviations


class Averaged(NamedTuple):
    """One point, with its observables as a function of the averages, and as they came out.

    Attributes:
        shares: Each sample's share of each observable's error, (samples, observables).
    """

    samples: Samples
    evaluate: Evaluate
    values: np.ndarray
    shares: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The standard errors; NaN for an observable that is not defined."""
        errors = np.sqrt((self.shares**2).sum(axis=0))
        return np.where(errors > 0, errors, np.nan)

    def propagate(self, changes: np.ndarray) -> np.ndarray:
        """Find how far the observables move, in errors, for each row of changes in the terms."""
        averages = self.samples.values.mean(axis=0)
        with np.errstate(all="ignore"):
            return (self.evaluate((averages + changes)[:, None]) - self.values) / self.errors


def describe_samples(points: Sequence[Averaged], t_name: str) -> Iterator[str]:
    """Say for each size how many samples and rows it has, and what was cut and corrected."""
    for L, group in groupby(points, lambda point: point.samples.point.L):
        averaged = list(group)
        own = [point.samples for point in averaged]
        note = f"L = {L:g}: {_span([len(s) for s in own])} samples at each of {len(own)} {t_name}"
        lengths = np.concatenate([samples.lengths for samples in own])
        if lengths.max() > 1:
            note += f", each averaged over {_span(lengths)} rows"
        if any(samples.cut for samples in own):
            note += f" after {_span([samples.cut for samples in own])} cut"
        shifts = [
            p.propagate(np.nan_to_num(p.samples.removed).mean(axis=0)[None]) for p in averaged
        ]
        if (largest := np.fmax.reduce(abs(np.ravel(shifts)), initial=0)) > 1e-6:
            note += f"; removed a bias of up to {largest:.2g} errors that short series cause"
        yield note


def refuse_unclear_labels(points: Sequence[Samples]) -> None:
    """Refuse labels that cannot be those of samples, or that have a rival which can."""
    origin = points[0].point.get_origin(0)
    if all(len(samples) < 2 for samples in points):
        raise InputError(
            f"{origin.source}: there is one sample at each L and T, going by {origin.label}, and "
            "an average over samples needs several. Say what labels them with --columns "
            "sample=NAME, or sample=row if each row is a sample"
        )
    for samples in points:
        origin = samples.point.get_origin(0)
        if origin.rival and np.median(samples.lengths) > 1:
            raise InputError(
                f"{origin.source}: the samples could be labelled by {origin.label}, or by "
                f"{origin.rival!r} while the first counts the steps. Say which, as in --columns "
                f"sample={origin.rival}"
            )


def check_samples(
    points: Sequence[Averaged], names: Sequence[str], t_name: str
) -> Iterator[ScalingWarning]:
    """Warn of repeated labels, of series that are too short, and of too few samples."""

    def place(point: Averaged) -> str:
        return f"L = {point.samples.point.L:g}, {t_name} = {point.samples.point.T:.8g}"

    if repeats := [place for point in points for place in _locate_repeats(point.samples)]:
        yield SampleLabelsWarning(
            f"most samples have one row at each L and {t_name}, but {len(repeats):,} have more "
            f"({listing(repeats, 3, '; ')}). The rows of each were averaged and count as one "
            "sample. If they are different samples, give them different labels."
        )
    if drifting := [place(point) for point in points if point.samples.drifts]:
        yield ShortRunWarning(
            f"the average over samples still drifts after a third of the steps: "
            f"{listing(drifting, 3, '; ')}. The second half was used, and may not be in "
            "equilibrium. Run longer, or set --discard, which may be 0."
        )
    if uncorrected := [p.samples for p in points if np.isnan(p.samples.removed).any()]:
        first = uncorrected[0].locate(int(np.isnan(uncorrected[0].removed).any(axis=1).argmax()))
        count = sum(np.isnan(samples.removed).any(axis=1).sum() for samples in uncorrected)
        yield ShortRunWarning(
            f"a function of averages in time, such as [<x>^2], is biased by their noise, and that "
            f"bias stays in {count:,} samples (the first: {first}), which have a single row or "
            "are not finite in half of their rows. Give each sample's series, or the averages of "
            "two independent runs as two rows."
        )
    biased = [(*_find_worst(_estimate_bias(point), names), point) for point in points]
    if biased := sorted((b for b in biased if b[0] > MOST_BIAS), key=lambda b: -b[0]):
        shown = (f"{name} at {place(point)}, by {bias:.1f} errors" for bias, name, point in biased)
        yield ShortRunWarning(
            f"the series are too short to remove all the bias of a function of averages in time, "
            f"such as [<x>^2]. What is left is at least this: {listing(shown, 3, '; ')}. Run "
            "longer; more samples do not help."
        )
    if few := [p for p in points if len(p.samples) < FEWEST_SAMPLES]:
        shown = (f"{len(point.samples)} at {place(point)}" for point in few)
        yield FewSamplesWarning(
            f"an error from fewer than {FEWEST_SAMPLES} samples is itself uncertain, and one "
            f"sample gives none: {listing(shown, 3, '; ')}. Add samples."
        )
    many = (point for point in points if len(point.samples) >= FEWEST_SAMPLES)
    skews = [(*_find_worst(_estimate_skew(point), names), point) for point in many]
    if skewed := sorted((s for s in skews if s[0] > MOST_SKEW), key=lambda s: -s[0]):
        _, name, point = skewed[0]
        shares = (point.shares / point.errors)[:, names.index(name)] ** 2
        yield FewSamplesWarning(
            f"a few samples carry the average at {len(skewed)} of the {len(points)} points. For "
            f"{name} at {place(point)}, one of {len(shares):,} makes {shares.max():.0%} of the "
            f"variance ({point.samples.locate(int(shares.argmax()))}). Rarer samples were "
            "probably missed, so the value and its error cannot be trusted. Check that sample, "
            "add more, or take a typical value such as exp([log(x)])."
        )


def check_covariances(
    estimates: Sequence[SampleEstimate],
) -> tuple[list[str], list[ScalingWarning]]:
    """Say where the table's covariance is not the jackknife's own, and by how much."""
    growths, starved = [], []
    for estimate in (own.select(own.defined()) for own in estimates if own.defined().any()):
        variances = conditioned(estimate.spread()).diagonal()
        growths.append(np.sqrt((variances / estimate.covariance.diagonal()).max()) - 1)
        if len(estimate.values) >= estimate.samples:
            starved.append(estimate)
    growth = max(growths, default=0)
    if starved:
        rows, samples = len(starved[0].values), starved[0].samples
        warning = FewSamplesWarning(
            f"{samples:.0f} samples cannot fix the covariance of the {rows} rows that share them. "
            f"Only its largest modes were kept, and the others raised, so that a fit does not "
            f"lean on them; errors grew by up to {growth:.1%}. Use {FREEDOM_PER_MODE} samples "
            "for each row, or fewer rows."
        )
        return [], [warning]
    note = (
        "the smallest eigenvalues of the covariance were raised, so that a fit does not lean on "
        f"them; errors grew by up to {growth:.2%}"
    )
    return [note] if growth > 1e-9 else [], []


def _span(counts: Sequence[int] | np.ndarray) -> str:
    low, high = np.min(counts), np.max(counts)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _find_worst(figures: np.ndarray, names: Sequence[str]) -> tuple[float, str]:
    index = int(np.nan_to_num(figures).argmax())
    return float(np.nan_to_num(figures[index])), names[index]


def _locate_repeats(samples: Samples) -> Iterator[str]:
    if np.median(samples.lengths) == 1:
        point, starts = samples.point, np.cumsum(samples.lengths) - samples.lengths
        for row in starts[samples.lengths > 1]:
            yield f"{point.locate(row + 1)} repeats {point.locate(row)}"


def _estimate_bias(point: Averaged) -> np.ndarray:
    """Give the bias that is left in each observable, in errors; 0 if it may be noise."""
    count = len(point.samples)
    if count < FEWEST_SAMPLES or not point.samples.remaining.any():
        return np.zeros(len(point.values))
    moves = point.propagate(point.samples.remaining / count)
    bias = abs(moves.sum(axis=0))
    return np.where(bias > SIGNIFICANCE * np.sqrt(count) * moves.std(axis=0), bias, 0)


def _estimate_skew(point: Averaged) -> np.ndarray:
    """Give the skewness of each observable's estimate, which says how far it is from Gaussian."""
    return abs(((point.shares / point.errors) ** 3).sum(axis=0))
