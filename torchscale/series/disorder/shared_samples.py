"""Whether equal labels are the same sample. Programs often number fresh samples from 0 again."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from torchscale.errors import InputError, listing
from torchscale.series.disorder.sample_jackknife import BySample, sum_products
from torchscale.series.disorder.sample_values import Samples
from torchscale.warnings import SampleLabelsWarning, ScalingWarning

ACROSS_T, ACROSS_L_AND_T, NOT_SHARED = "T", "L,T", "none"
# The chances of linking independent rows. That only adds noise, but more of it across sizes.
FALSE_LINKS_IN_T, FALSE_LINKS_IN_L = 0.01, 0.001
FEWEST_PAIRS = 50  # with fewer, a correlation of 0.5 is often missed


class Evidence(NamedTuple):
    """What the values under equal labels say.

    Attributes:
        chance: The p-value of their correlation, if the samples were independent.
        correlation: The rank correlation between neighbours, for the term in which it is highest.
        pairs: How many pairs of values have equal labels.
    """

    chance: float
    correlation: float
    pairs: int


class Sharing(NamedTuple):
    """The ``groups`` of points that share their samples, as indices, and what to tell the user."""

    groups: list[list[int]]
    notes: list[str]
    warnings: list[ScalingWarning]


def parse_shared(given: Any) -> str | None:
    """Read the option ``shared``. ``None`` leaves the decision to the data."""
    if given is None:
        return None
    spellings = {"t": ACROSS_T, "true": ACROSS_T, "none": NOT_SHARED, "false": NOT_SHARED}
    spellings |= {"l,t": ACROSS_L_AND_T, "t,l": ACROSS_L_AND_T}
    if (text := str(given).lower().replace(" ", "")) not in spellings:
        raise InputError(
            f"--shared takes T if the same samples serve every T of a size, L,T if they also "
            f"serve every size, or none; not {given!r}"
        )
    return spellings[text]


def group_points(points: Sequence[Samples], shared: str | None, t_name: str) -> Sharing:
    """Group the points, which ascend in L and T, as the user says or else as the data show."""
    indices = range(len(points))
    sizes = {L: list(own) for L, own in groupby(indices, lambda index: points[index].point.L)}
    scores = [BySample(point.labels, _rank(point.values)) for point in points]
    in_T = {L: _weigh([scores[index] for index in own]) for L, own in sizes.items()}
    in_L = _weigh([_merge([scores[index] for index in own]) for own in sizes.values()])
    if shared is None:
        links_sizes = in_L.chance < FALSE_LINKS_IN_L
        linked = {
            L: own.chance < FALSE_LINKS_IN_T or 0 < own.pairs < FEWEST_PAIRS
            for L, own in in_T.items()
        }
        notes, found = _explain(in_T, linked, in_L, links_sizes, t_name), []
    else:
        links_sizes, linked = shared == ACROSS_L_AND_T, dict.fromkeys(sizes, shared != NOT_SHARED)
        how = "independent at every point" if shared == NOT_SHARED else f"shared across {shared}"
        notes = [f"the samples are taken as {how}, as --shared says"]
        found = _contradict(shared, in_T, in_L, t_name)
    if links_sizes:
        return Sharing([list(indices)], notes, found)
    groups = []
    for L, own in sizes.items():
        groups += [own] if linked[L] else [[index] for index in own]
    return Sharing(groups, notes, found)


def weigh_sharing_in_t(points: Sequence[Samples]) -> Evidence:
    """Give the evidence that equal labels are correlated across T, at the size that has most."""
    sizes = [list(own) for _, own in groupby(points, lambda samples: samples.point.L)]
    best = min(_weigh([BySample(p.labels, _rank(p.values)) for p in own]) for own in sizes)
    return best._replace(chance=best.chance * len(sizes))


def _rank(values: np.ndarray) -> np.ndarray:
    """Replace each column with its ranks, which heavy tails cannot sway, at variance 1."""
    ranks = np.zeros(values.shape)
    for column, own in zip(values.T, ranks.T, strict=True):
        _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(counts) > 1:
            own[:] = (np.cumsum(counts) - counts / 2)[inverse] - len(column) / 2
            own /= own.std()
    return ranks


def _merge(points: Sequence[BySample]) -> BySample:
    """Give each label one score for a whole size, since its points may not be independent."""
    labels, inverse = np.unique(np.concatenate([p.labels for p in points]), return_inverse=True)
    columns = np.concatenate([point.values for point in points]).T
    return BySample(labels, _rank(np.column_stack([np.bincount(inverse, c) for c in columns])))


def _weigh(points: Sequence[BySample]) -> Evidence:
    """Test for a correlation between neighbours, and for one of either sign between any pairs."""
    from scipy.special import chdtrc, ndtr  # here, since its import adds a warning filter

    count, terms = len(points), points[0].values.shape[1]
    with_ones = [
        p._replace(values=np.column_stack([np.ones(len(p.labels)), p.values])) for p in points
    ]
    products = sum_products(with_ones).reshape(count, terms + 1, count, terms + 1)
    first, second = np.nonzero(np.triu(products[:, 0, :, 0], 1))
    if not len(first):
        return Evidence(1.0, 0.0, 0)
    sums = np.einsum("iaja->ija", products)[first, second]
    pairs, sums = sums[:, :1], sums[:, 1:]
    nearest = np.unique(first, return_index=True)[1]
    near_sums, near_pairs = sums[nearest].sum(axis=0), pairs[nearest].sum()
    chances = (
        ndtr(-near_sums.max() / np.sqrt(near_pairs)),
        chdtrc(len(first), (sums**2 / pairs).sum(axis=0).max()),
    )
    correlation = min(near_sums.max() / near_pairs, 1.0)
    return Evidence(float(2 * terms * min(chances)), float(correlation), int(near_pairs))


def _explain(
    in_T: dict[float, Evidence],
    linked: dict[float, bool],
    in_L: Evidence,
    links_sizes: bool,
    t_name: str,
) -> list[str]:
    if links_sizes:
        return [
            f"the samples are taken as shared across sizes and {t_name}, since equal labels are "
            f"correlated between sizes (by {in_L.correlation:.2f}); --shared T or none says "
            "otherwise"
        ]
    verdicts: dict[str, list[float]] = {}
    for L, own in in_T.items():
        if not own.pairs:
            verdict = f"independent at each {t_name}, since no label occurs at two"
        elif own.chance < FALSE_LINKS_IN_T:
            verdict = f"shared across {t_name}, since equal labels are correlated"
        elif linked[L]:
            verdict = f"shared across {t_name}, as their labels say; they are too few to check"
        else:
            verdict = f"independent at each {t_name}, since equal labels show no clear correlation"
        verdicts.setdefault(verdict, []).append(L)
    notes = []
    for verdict, sizes in verdicts.items():
        place = f"at L = {listing(f'{L:g}' for L in sizes)}, " if len(verdicts) > 1 else ""
        correlation = np.mean([in_T[L].correlation for L in sizes])
        shown = f" ({correlation:.2f} between neighbours)" if in_T[sizes[0]].pairs else ""
        other = "none" if linked[sizes[0]] else "T"
        remedy = f"; --shared {other} says otherwise" if in_T[sizes[0]].pairs else ""
        notes.append(f"{place}the samples are taken as {verdict}{shown}{remedy}")
    if in_L.pairs:
        notes.append(
            "the sizes are taken as independent, since equal labels show no clear correlation "
            "between them; --shared L,T says otherwise"
        )
    return notes


def _contradict(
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
