"""From rows with labels to the table of averages over samples."""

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
    """Measure the observables at each point, with a covariance wherever samples are shared."""
    samples = [evaluate_samples(point, quantities, discard) for point in points]
    sample_checks.refuse_unclear_labels(samples)
    averaged = [_average(own, quantities) for own in samples]
    sharing = group_points(samples, shared, t_name)
    blocks, estimates = [], []
    for group in ([averaged[index] for index in indices] for indices in sharing.groups):
        shares = [BySample(point.samples.labels, point.shares) for point in group]
        estimate = join_points([point.values for point in group], shares)
        L, T = np.transpose([(point.samples.point.L, point.samples.point.T) for point in group])
        blocks.append(Block(L, T, estimate, np.full(len(estimate.values), np.nan)))
        estimates.append(estimate)
    names = [observable.name for observable in quantities.observables]
    table = tabulate(blocks, names, t_name)
    notes, found = sample_checks.check_covariances(estimates)
    found = [*sharing.warnings, *sample_checks.check_samples(averaged, quantities, t_name), *found]
    plain = any(not list_means(term) for own in quantities.observables for term in own.over_samples)
    if plain and any(np.median(own.lengths) > 1 for own in samples):
        notes.append("[x] is averaged over each sample's rows first, and so stands for [<x>]")
    return replace(
        table,
        notes=(*sample_checks.describe_samples(averaged, t_name), *sharing.notes, *notes),
        warnings=(*found, *table.warnings),
    )


def _average(samples: Samples, quantities: Quantities) -> Averaged:
    evaluate = quantities.at(samples.point.L, np.array([samples.point.T]))
    return Averaged(samples, evaluate, *leave_each_out(samples.values, evaluate))
