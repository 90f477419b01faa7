"""This module turns the labelled rows of each point into a table of averages over samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchscale.data.table_file import MeasuredTable
from torchscale.series.disorder import sample_checks
from torchscale.series.disorder.labelled_rows import LabelledPoint
from torchscale.series.disorder.sample_checks import Averaged
from torchscale.series.disorder.sample_jackknife import BySample, join_points, leave_each_out
from torchscale.series.disorder.sample_values import Samples, evaluate_samples
from torchscale.series.disorder.shared_samples import group_points
from torchscale.series.observables import list_means
from torchscale.series.quantities import Quantities
from torchscale.series.tabulation import Block, tabulate


def average_over_samples(
    points: Sequence[LabelledPoint],
    quantities: Quantities,
    discard: int | None,
    shared: str | None,
    t_name: str,
) -> MeasuredTable:
    """Measure the observables at each point, with a covariance wherever samples are shared.

    ``discard`` and ``shared`` are the options of ``measure``.
    """
    samples_by_point = [evaluate_samples(point, quantities, discard) for point in points]
    sample_checks.refuse_unclear_labels(samples_by_point)
    averaged = [_average(samples, quantities) for samples in samples_by_point]
    sharing = group_points(samples_by_point, shared, t_name)

    blocks, estimates = [], []
    for indices in sharing.groups:
        group = [averaged[index] for index in indices]
        shares = [BySample(point.samples.labels, point.shares) for point in group]
        estimate = join_points([point.values for point in group], shares)
        L, T = np.transpose([(point.samples.point.L, point.samples.point.T) for point in group])
        blocks.append(Block(L, T, estimate, tau=np.full(len(estimate.values), np.nan)))
        estimates.append(estimate)
    table = tabulate(blocks, [observable.name for observable in quantities.observables], t_name)

    covariance_notes, covariance_warnings = sample_checks.check_covariances(estimates)
    warnings = (
        *sharing.warnings,
        *sample_checks.check_samples(averaged, quantities, t_name),
        *covariance_warnings,
        *table.warnings,
    )
    notes = [*sample_checks.describe_samples(averaged, t_name), *sharing.notes, *covariance_notes]
    has_series = any(np.median(samples.lengths) > 1 for samples in samples_by_point)
    if has_series and _has_plain_term(quantities):
        notes.append("[x] is averaged over each sample's rows first, and so stands for [<x>]")
    return replace(table, notes=tuple(notes), warnings=warnings)


def _has_plain_term(quantities: Quantities) -> bool:
    """Return whether some term between ``[`` and ``]`` holds no average in time."""
    terms = [term for observable in quantities.observables for term in observable.over_samples]
    return any(not list_means(term) for term in terms)


def _average(samples: Samples, quantities: Quantities) -> Averaged:
    """Compute the observables of one point, and each sample's share of their errors."""
    evaluate = quantities.at(samples.point.L, np.array([samples.point.T]))
    return Averaged(samples, evaluate, *leave_each_out(samples.values, evaluate))
