"""This module decides whether equal labels at different points mean the same disorder sample.

They need not, since programs often number fresh samples from 0 again. If they do, the values under
equal labels are correlated, and a test of their ranks shows that.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from torchscale.errors import InputError, list_briefly
from torchscale.series.disorder.sample_jackknife import BySample, sum_products
from torchscale.series.disorder.sample_values import Samples
from torchscale.warnings import SampleLabelsWarning, ScalingWarning

ACROSS_T, ACROSS_L_AND_T, NOT_SHARED = "T", "L,T", "none"
# These are the accepted chances of taking independent samples for shared ones, across T and across
# sizes. That mistake only adds noise to the covariance, but it adds more across sizes.
FALSE_LINKS_IN_T, FALSE_LINKS_IN_L = 0.01, 0.001
# With fewer pairs of equal labels, a correlation of 0.5 is often missed, so the labels are trusted.
FEWEST_PAIRS = 50


class Evidence(NamedTuple):
    """Evidence says how strongly the values under equal labels are correlated between points.

    It is ordered by ``chance`` first, so the least of several is the strongest.

    Attributes:
        chance: The p-value of their correlation, if the samples were independent.
        correlation: The rank correlation between neighbouring points, for the term in which it is
            highest.
        pairs: How many pairs of values at neighbouring points have equal labels.
    """

    chance: float
    correlation: float
    pairs: int


class Sharing(NamedTuple):
    """A Sharing holds the ``groups`` of points that share samples, and what to tell the user.

    Each group is a list of indices of points.
    """

    groups: list[list[int]]
    notes: list[str]
    warnings: list[ScalingWarning]


def parse_shared(option: Any) -> str | None:
    """Read the option ``shared``. ``None`` leaves the decision to the data."""
    if option is None:
        return None
    spellings = {"t": ACROSS_T, "true": ACROSS_T, "none": NOT_SHARED, "false": NOT_SHARED}
    spellings |= {"l,t": ACROSS_L_AND_T, "t,l": ACROSS_L_AND_T}
    text = str(option).lower().replace(" ", "")
    if text not in spellings:
        raise InputError(
            f"--shared takes T if the same samples serve every T of a size, L,T if they also "
            f"serve every size, or none; not {option!r}"
        )
    return spellings[text]


def group_points(points: Sequence[Samples], shared: str | None, t_name: str) -> Sharing:
    """Group the points that share their samples, as ``shared`` says or else as the data show.

    The points must ascend in L and T.
    """
    indices = range(len(points))
    by_size = {L: list(group) for L, group in groupby(indices, lambda i: points[i].point.L)}
    scores = [BySample(point.labels, _rank(point.values)) for point in points]
    scores_by_size = {L: [scores[i] for i in of_size] for L, of_size in by_size.items()}
    # This is the evidence for sharing across T within each size, and for sharing across sizes.
    in_T = {L: _weigh_evidence(of_size) for L, of_size in scores_by_size.items()}
    in_L = _weigh_evidence([_merge(of_size) for of_size in scores_by_size.values()])

    warnings: list[ScalingWarning] = []
    if shared is None:
        links_sizes = in_L.chance < FALSE_LINKS_IN_L
        linked = {
            L: evidence.chance < FALSE_LINKS_IN_T or 0 < evidence.pairs < FEWEST_PAIRS
            for L, evidence in in_T.items()
        }
        notes = _explain_sharing(in_T, linked, in_L, links_sizes, t_name)
    else:
        links_sizes = shared == ACROSS_L_AND_T
        linked = dict.fromkeys(by_size, shared != NOT_SHARED)
        how = "independent at every point" if shared == NOT_SHARED else f"shared across {shared}"
        notes = [f"the samples are taken as {how}, as --shared says"]
        warnings = _check_choice(shared, in_T, in_L, t_name)

    if links_sizes:
        return Sharing([list(indices)], notes, warnings)
    groups = []
    for L, of_size in by_size.items():
        if linked[L]:
            groups.append(of_size)
        else:
            groups += [[index] for index in of_size]
    return Sharing(groups, notes, warnings)


def weigh_sharing_in_t(points: Sequence[Samples]) -> Evidence:
    """Return the evidence that equal labels are correlated across T, at the size that has most.

    Its p-value is multiplied by the number of sizes that were tried.
    """
    by_size = []
    for _, of_size in groupby(points, lambda samples: samples.point.L):
        by_size.append(_weigh_evidence([BySample(p.labels, _rank(p.values)) for p in of_size]))
    strongest = min(by_size)
    return strongest._replace(chance=strongest.chance * len(by_size))


def _rank(values: np.ndarray) -> np.ndarray:
    """Replace each column with its ranks, scaled to mean 0 and variance 1.

    Heavy tails cannot sway ranks. Equal values share their mean rank, and a constant column becomes
    0.
    """
    ranks = np.zeros(values.shape)
    for column, ranked in zip(values.T, ranks.T, strict=True):
        _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(counts) > 1:
            ranked[:] = (np.cumsum(counts) - counts / 2)[inverse] - len(column) / 2
            ranked /= ranked.std()
    return ranks


def _merge(points: Sequence[BySample]) -> BySample:
    """Give each label one score for a whole size, since its points may not be independent."""
    labels, inverse = np.unique(np.concatenate([p.labels for p in points]), return_inverse=True)
    columns = np.concatenate([point.values for point in points]).T
    return BySample(labels, _rank(np.column_stack([np.bincount(inverse, c) for c in columns])))


def _weigh_evidence(points: Sequence[BySample]) -> Evidence:
    """Weigh the evidence that the ranks under equal labels are correlated between some points.

    One test looks for a positive correlation between neighbours, and another for a correlation of
    either sign between any two points. The p-value allows for both tests, and for all terms.
    """
    # This import adds a warning filter, so it waits until it is needed.
    from scipy.special import chdtrc, ndtr

    count, terms = len(points), points[0].values.shape[1]
    # The products of a column of ones count the labels that two points have in common.
    with_ones = [
        p._replace(values=np.column_stack([np.ones(len(p.labels)), p.values])) for p in points
    ]
    products = sum_products(with_ones).reshape(count, terms + 1, count, terms + 1)
    first, second = np.nonzero(np.triu(products[:, 0, :, 0], 1))
    if not len(first):
        return Evidence(1.0, 0.0, 0)
    sums = np.einsum("iaja->ija", products)[first, second]
    pairs, sums = sums[:, :1], sums[:, 1:]
    # A point's neighbour is the next point with which it has labels in common.
    nearest = np.unique(first, return_index=True)[1]
    near_sums, near_pairs = sums[nearest].sum(axis=0), pairs[nearest].sum()
    chances = (
        ndtr(-near_sums.max() / np.sqrt(near_pairs)),
        chdtrc(len(first), (sums**2 / pairs).sum(axis=0).max()),
    )
    correlation = min(near_sums.max() / near_pairs, 1.0)
    return Evidence(float(2 * terms * min(chances)), float(correlation), int(near_pairs))


def _explain_sharing(
    in_T: dict[float, Evidence],
    linked: dict[float, bool],
    in_L: Evidence,
    links_sizes: bool,
    t_name: str,
) -> list[str]:
    """Write the notes that say what was decided from the data, and how to overrule it.

    ``linked`` says for each size whether its samples are shared across T, and ``links_sizes``
    whether they are shared across sizes.
    """
    if links_sizes:
        return [
            f"the samples are taken as shared across sizes and {t_name}, since equal labels are "
            f"correlated between sizes (by {in_L.correlation:.2f}); --shared T or none says "
            "otherwise"
        ]
    verdicts: dict[str, list[float]] = {}
    for L, evidence in in_T.items():
        if not evidence.pairs:
            verdict = f"independent at each {t_name}, since no label occurs at two"
        elif evidence.chance < FALSE_LINKS_IN_T:
            verdict = f"shared across {t_name}, since equal labels are correlated"
        elif linked[L]:
            verdict = f"shared across {t_name}, as their labels say; they are too few to check"
        else:
            verdict = f"independent at each {t_name}, since equal labels show no clear correlation"
        verdicts.setdefault(verdict, []).append(L)
    notes = []
    for verdict, sizes in verdicts.items():
        place = f"at L = {list_briefly(f'{L:g}' for L in sizes)}, " if len(verdicts) > 1 else ""
        note = f"{place}the samples are taken as {verdict}"
        if in_T[sizes[0]].pairs:
            correlation = np.mean([in_T[L].correlation for L in sizes])
            opposite = "none" if linked[sizes[0]] else "T"
            note += f" ({correlation:.2f} between neighbours); --shared {opposite} says otherwise"
        notes.append(note)
    if in_L.pairs:
        notes.append(
            "the sizes are taken as independent, since equal labels show no clear correlation "
            "between them; --shared L,T says otherwise"
        )
    return notes


def _check_choice(
    shared: str, in_T: dict[float, Evidence], in_L: Evidence, t_name: str
) -> list[ScalingWarning]:
    """Warn of a correlation that the user's choice leaves out."""
    strongest = min(in_T.values())
    if shared != ACROSS_L_AND_T and in_L.chance < FALSE_LINKS_IN_L:
        between, evidence = "sizes", in_L
    elif shared == NOT_SHARED and strongest.chance * len(in_T) < FALSE_LINKS_IN_L:
        between, evidence = f"values of {t_name}", strongest
    else:
        return []
    return [
        SampleLabelsWarning(
            f"samples with equal labels are correlated between {between} (by "
            f"{evidence.correlation:.2f}), which --shared {shared} leaves out, so a fit will get "
            "wrong errors. Leave --shared out."
        )
    ]
