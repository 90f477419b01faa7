"""This module writes the notes on disorder samples, and warns if they cannot be trusted."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from torchscale.errors import InputError, list_briefly
from torchscale.series.disorder.independence import are_serially_correlated
from torchscale.series.disorder.sample_jackknife import SampleEstimate
from torchscale.series.disorder.sample_values import Samples
from torchscale.series.gathering import FEWEST_SAMPLES as SHORTEST_SERIES
from torchscale.series.jackknife import Evaluate
from torchscale.series.observables import list_means
from torchscale.series.quantities import Quantities
from torchscale.series.tabulation import FREEDOM_PER_MODE, condition_covariance
from torchscale.warnings import (
    FewSamplesWarning,
    SampleLabelsWarning,
    ScalingWarning,
    ShortRunWarning,
)

# benchmarks/disorder.py measures how often each warning fires on sound and on unsound data.
FEWEST_SAMPLES = 10  # An error from fewer samples is uncertain by more than a quarter.
MOST_SKEW = 0.5  # This bounds the skewness of an average, which is 1 if one sample makes it all.
CARRYING = 10  # A sample carries an average if it weighs as much as so many ordinary ones.
MOST_BIAS = 0.5  # A bias of more than so many errors gets a warning.
SIGNIFICANCE = 3.5  # A bias counts only if it lies so many standard deviations from zero.


class Averaged(NamedTuple):
    """An Averaged point holds the observables at one point, after the average over its samples.

    Attributes:
        samples: The samples of the point.
        evaluate: The function that computes the observables from the averages of the terms.
        values: The value of each observable.
        shares: Each sample's share of each observable's error, with shape (samples, observables).
    """

    samples: Samples
    evaluate: Evaluate
    values: np.ndarray
    shares: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """Return the standard error of each observable, or NaN for one that is not defined."""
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
        of_size = list(group)
        counts = [len(point.samples) for point in of_size]
        note = f"L = {L:g}: {_format_range(counts)} samples at each of {len(of_size)} {t_name}"
        lengths = np.concatenate([point.samples.lengths for point in of_size])
        if lengths.max() > 1:
            note += f", each averaged over {_format_range(lengths)} rows"
        cuts = [point.samples.cut for point in of_size]
        if any(cuts):
            note += f" after {_format_range(cuts)} cut"
        shifts = [
            point.propagate(np.nan_to_num(point.samples.removed).mean(axis=0)[None])
            for point in of_size
        ]
        largest = np.fmax.reduce(abs(np.ravel(shifts)), initial=0)
        if largest > 1e-6:
            note += f"; removed a bias of up to {largest:.2g} errors that short series cause"
        yield note


def refuse_unclear_labels(points: Sequence[Samples]) -> None:
    """Refuse labels that leave nothing to average, or that have a likely rival."""
    origin = points[0].point.get_origin(0)
    if all(len(samples) < 2 for samples in points):
        raise InputError(
            f"{origin.source}: there is one sample at each L and T, going by {origin.label}, and "
            "an average over samples needs several. Say what labels them with --columns "
            "sample=NAME, or sample=row if each row is a sample"
        )
    if all(samples.lengths.max() == 1 for samples in points):
        values = np.concatenate([samples.values for samples in points])
        # With one row for each sample, only a nonlinear term has a bias that cannot be found.
        is_nonlinear = np.isnan(points[0].removed[0])
        is_always_zero = ~values.any(axis=0)
        if (is_nonlinear & is_always_zero).any():
            raise InputError(
                f"{origin.source}: each sample has one row, going by {origin.label}, so a variance "
                "in time, as in chi or heat, is 0. If the columns are averages already, write a "
                "formula in them, as in 'chi=beta*V*[m2 - m^2]'"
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
    points: Sequence[Averaged], quantities: Quantities, t_name: str
) -> Iterator[ScalingWarning]:
    """Warn of doubtful labels, of series that are too short, and of too few samples."""
    names = [observable.name for observable in quantities.observables]
    has_mean_outside = any(observable.in_time for observable in quantities.observables)
    has_mean_inside = any(list_means(term) for term in quantities.moments)
    expects_series = has_mean_outside or has_mean_inside
    yield from _check_labels([point.samples for point in points], expects_series, t_name)
    yield from _check_series(points, names, t_name)
    yield from _check_counts(points, names, t_name)


def _check_labels(
    points: Sequence[Samples], expects_series: bool, t_name: str
) -> Iterator[ScalingWarning]:
    """Warn of labels that repeat by mistake, and of labels that seem to count steps in time.

    ``expects_series`` says whether a formula has an average in time.
    """
    repeats = []
    for samples in points:
        if _has_stray_repeats(samples, expects_series):
            first_rows = np.cumsum(samples.lengths) - samples.lengths
            repeats += [(samples.point, row) for row in first_rows[samples.lengths > 1]]
    if repeats:
        point, row = repeats[0]
        yield SampleLabelsWarning(
            f"a label occurs more than once at one L and {t_name}, in {len(repeats):,} cases: "
            f"{point.locate(row + 1)} repeats that of {point.locate(row)}. Such rows were averaged "
            "and count as one sample. If they are different samples, give them different labels; "
            "if they are steps in time, write [<x>]."
        )
    if are_serially_correlated(points):
        yield SampleLabelsWarning(
            f"going by {points[0].point.get_origin(0).label}, consecutive samples are correlated, "
            "as the steps of a run are. Unless they were sorted, their errors are too small. For "
            "a time series write <x>, or name the labels with --columns sample=NAME."
        )


def _check_series(
    points: Sequence[Averaged], names: Sequence[str], t_name: str
) -> Iterator[ScalingWarning]:
    """Warn of series that still drift, or that are too short for their bias to be removed."""
    if drifting := [_name_place(point, t_name) for point in points if point.samples.drifts]:
        yield ShortRunWarning(
            f"the average over samples still drifts after a third of the steps: "
            f"{list_briefly(drifting, 3, '; ')}. The second half was used, and may not be in "
            "equilibrium. Run longer, or set --discard, which may be 0."
        )
    count, first = 0, ""
    for point in points:
        uncorrected = np.flatnonzero(np.isnan(point.samples.removed).any(axis=1))
        if len(uncorrected) and not first:
            first = point.samples.locate(int(uncorrected[0]))
        count += len(uncorrected)
    if count:
        yield ShortRunWarning(
            f"a function of averages in time, such as [<x>^2], is biased by their noise, and that "
            f"bias stays in {count:,} samples (the first: {first}), which have a single row or "
            "are not finite in half of their rows. Give each sample's series, or the averages of "
            "two independent runs as two rows."
        )
    if biased := _rank_points(points, _estimate_bias, MOST_BIAS):
        shown = (
            f"{names[i]} at {_name_place(p, t_name)}, by {bias:.1f} errors" for bias, i, p in biased
        )
        yield ShortRunWarning(
            f"the series are too short to remove all the bias of a function of averages in time, "
            f"such as [<x>^2]. It is still there in {list_briefly(shown, 3, '; ')}, or by more. "
            "Run longer; more samples do not help."
        )


def _check_counts(
    points: Sequence[Averaged], names: Sequence[str], t_name: str
) -> Iterator[ScalingWarning]:
    """Warn of points that have few samples, or whose average rests on a few of them."""
    if few := [point for point in points if len(point.samples) < FEWEST_SAMPLES]:
        shown = (f"{len(point.samples)} at {_name_place(point, t_name)}" for point in few)
        yield FewSamplesWarning(
            f"an error from fewer than {FEWEST_SAMPLES} samples is itself uncertain, and one "
            f"sample gives none: {list_briefly(shown, 3, '; ')}. Add samples."
        )
    if skewed := _rank_points(points, _estimate_skew, MOST_SKEW):
        _, index, point = skewed[0]
        shares = (point.shares / point.errors)[:, index] ** 2
        yield FewSamplesWarning(
            f"a few samples carry the average at {len(skewed)} of the {len(points)} points. For "
            f"{names[index]} at {_name_place(point, t_name)}, one of {len(shares):,} makes "
            f"{shares.max():.0%} of the variance ({point.samples.locate(int(shares.argmax()))}). "
            "Rarer samples were probably missed, so the value and its error are doubtful. Check "
            "that sample, add more, or take a typical value such as exp([log(x)])."
        )


def check_covariances(
    estimates: Sequence[SampleEstimate],
) -> tuple[list[str], list[ScalingWarning]]:
    """Say how far raising the small eigenvalues of the covariances has enlarged the errors.

    Return notes and warnings. It is a warning if some rows are at least as many as the samples
    that they share, and otherwise a note.
    """
    growths, starved = [], []
    for estimate in estimates:
        is_defined = estimate.mark_defined()
        if not is_defined.any():
            continue
        estimate = estimate.select(is_defined)
        variances = condition_covariance(estimate.compute_spread()).diagonal()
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
    if growth > 1e-9:
        note = (
            "the smallest eigenvalues of the covariance were raised, so that a fit does not lean "
            f"on them; errors grew by up to {growth:.2%}"
        )
        return [note], []
    return [], []


def _format_range(counts: Sequence[int] | np.ndarray) -> str:
    low, high = np.min(counts), np.max(counts)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _name_place(point: Averaged, t_name: str) -> str:
    return f"L = {point.samples.point.L:g}, {t_name} = {point.samples.point.T:.8g}"


def _rank_points(
    points: Sequence[Averaged], estimate: Callable[[Averaged], np.ndarray], limit: float
) -> list[tuple[float, int, Averaged]]:
    """List the points at which ``estimate`` exceeds a limit for some observable, the worst first.

    Each entry holds the highest figure, the index of its observable, and the point. Points with
    too few samples are left out, since they have a warning of their own.
    """
    ranking = []
    for point in points:
        if len(point.samples) < FEWEST_SAMPLES:
            continue
        figures = np.nan_to_num(estimate(point))
        if figures.max() > limit:
            ranking.append((float(figures.max()), int(figures.argmax()), point))
    return sorted(ranking, key=lambda entry: -entry[0])


def _has_stray_repeats(samples: Samples, expects_series: bool) -> bool:
    """Return whether a sample's several rows are more likely a mistake than a time series."""
    usual_length = np.median(samples.lengths)
    is_series = expects_series or samples.point.explains_repeats or usual_length >= SHORTEST_SERIES
    is_doubled = (samples.halves[0] == samples.halves[1]).all() and samples.values.std() > 0
    return bool(usual_length == 1 or not is_series or is_doubled)


def _estimate_bias(point: Averaged) -> np.ndarray:
    """Return the bias that is left in each observable, in errors, or 0 where it may be noise."""
    count = len(point.samples)
    if not point.samples.remaining.any():
        return np.zeros(len(point.values))
    moves = point.propagate(point.samples.remaining / count)
    bias = abs(moves.sum(axis=0))
    return np.where(bias > SIGNIFICANCE * np.sqrt(count) * moves.std(axis=0), bias, 0)


def _estimate_skew(point: Averaged) -> np.ndarray:
    """Return the skewness of each observable's estimate, or 0 if no heavy sample is behind it.

    A variance, or a ratio that is nearly constant, is skewed by samples that weigh little.
    """
    weights = abs(point.samples.values)
    heavy = min(CARRYING, len(weights) / 3) * weights.mean(axis=0)
    is_carried = (weights[abs(point.shares).argmax(axis=0)] > heavy).any(axis=1)
    return np.where(is_carried, abs(((point.shares / point.errors) ** 3).sum(axis=0)), 0)
