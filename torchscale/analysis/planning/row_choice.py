"""This module chooses the rows to fit, and the cuts of those rows on which to check the fit.

Rows are always given as a boolean mask over the table. A cut drops either the smallest sizes, or
the rows that lie furthest from the transition, which narrows the "window".
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscale.analysis import policy
from torchscale.analysis.goodness import measure_goodness, misses_smoothly
from torchscale.analysis.planning.search import refit_members
from torchscale.data.ordering import split_into_curves
from torchscale.data.rows import scans_h
from torchscale.data.scaling_data import ScalingData
from torchscale.data.training_curves import mark_late_steps
from torchscale.fitting.plan import Rows
from torchscale.fitting.pool import Pool
from torchscale.model.posterior import LogPosterior

_ORDINALS = ("smallest", "second smallest", "third smallest")
_KEPT_ON_EACH_SIDE = 3  # A critical window keeps at least this many values of T beside tc.


class Cut(NamedTuple):
    """A Cut holds other rows than the fitted ones, with a label that says in words which."""

    kind: Literal["sizes", "window", "wider"]
    label: str
    mask: Tensor


def find_critical_window(data: ScalingData, tc: float) -> Tensor | None:
    """Mark the rows around the transition, if T is swept from deep in one phase to the other.

    Deep in a phase an observable saturates, and its error falls by decades. Such points do not
    scale, and would outweigh all the others. So each curve ends where that sets in, at the same
    distance on both sides of tc. The result is ``None`` if the table is no such sweep.
    """
    T, keep = data.T.cpu().numpy(), np.ones(len(data), dtype=bool)
    # A sweep on a logarithmic scale, as of error rates, is too wide whatever its errors are.
    is_sweep = T.min() > 0 and np.median(T) < policy.DECADE * T.max()
    widest = abs(tc) / 2 if is_sweep else np.inf
    for curve in split_into_curves(data):
        offsets = curve.T - tc
        above = np.unique(offsets[offsets >= 0])[:_KEPT_ON_EACH_SIDE]
        below = np.unique(offsets[offsets <= 0])[-_KEPT_ON_EACH_SIDE:]
        is_nearest = np.isin(offsets, np.r_[above, below])
        relative_errors = curve.dA / (curve.dA[is_nearest].max() or 1.0)
        if 0 < relative_errors.min() < policy.SATURATED_ERROR:
            is_sweep = True
        reach = abs(offsets[relative_errors < policy.WINDOW_EDGE_ERROR]).min(initial=widest)
        keep[curve.rows] = is_nearest | (abs(offsets) < reach)
    if not is_sweep or keep.all():
        return None
    return torch.from_numpy(keep).to(data.device)


def find_window_of_law(posterior: LogPosterior, values: Mapping[str, Any]) -> Tensor | None:
    """Mark the rows that the law says it can describe, at some values of its parameters.

    The result is ``None`` if those are nearly all the rows, or too few to fit.
    """
    data, keep = posterior.data, posterior.rows.clone()
    for observable in posterior.observables:
        part, rows = observable.part, observable.rows
        p = {bare_name: values[name] for bare_name, name in part.names.items() if name in values}
        if (mask := part.law.window(observable.points.T, data.A[rows], p)) is not None:
            keep[rows] = mask
    keep = Rows.of(data, keep, "").mask(data)  # This fills any gaps within a curve.
    is_sweep = int(keep.sum()) < policy.LAW_WINDOW * posterior.points
    return keep if is_sweep and _is_usable_cut(posterior, keep) else None


def find_window_after_early_steps(posterior: LogPosterior) -> Tensor | None:
    """Mark the rows after the earliest steps of training.

    The result is ``None`` if the table has no such early steps, or too few other rows.
    """
    keep = mark_late_steps(posterior.data)
    return keep if _is_usable_cut(posterior, keep) else None


def narrow_while_misfit(best: Pool, given: Collection[str]) -> list[Pool]:
    """Refit one model on ever fewer rows, for as long as neighbouring points miss it together.

    Each round tries the mildest cut of each kind, and takes the one that leaves less noise. The
    list starts with ``best`` itself, and ends with the narrowest fit that was a clear gain.
    """
    fits = [best]
    while misses_smoothly(measure_goodness(best), best.posterior.points):
        # The milder cuts come later, and so overwrite the deeper ones.
        mildest = {cut.kind: cut.mask for cut in reversed(list_cuts(best))}
        tried = [
            refit_members(best, best.posterior.variant(mask), given)
            for mask in mildest.values()
            if _is_usable_cut(best.posterior, mask, policy.FEWEST_TO_REPORT)
        ]
        best = min(tried, key=_measure_excess_noise, default=best)
        if not _measure_excess_noise(best) < policy.CUT_MUST_GAIN * _measure_excess_noise(fits[-1]):
            break
        fits.append(best)
    return fits


def list_cuts(pool: Pool) -> list[Cut]:
    """List the cuts of the smallest sizes and of the window, each kind with its mildest first.

    Several systems are cut together, each as far as it leaves that system enough rows.
    """
    posterior, data = pool.posterior, pool.posterior.data
    x, xh = compute_scaling_variables(pool)
    by_system = []
    for label in data.systems:
        rows = posterior.rows & data.mark_system(label)
        of_other_systems = posterior.rows & ~rows
        cuts = [*_cut_sizes(data.L, rows), *_cut_window(posterior, x, xh, rows)]
        cuts = [cut._replace(mask=cut.mask | of_other_systems) for cut in cuts]
        by_system.append([cut for cut in cuts if _is_usable_cut(posterior, cut.mask)])
    return by_system[0] if len(by_system) == 1 else list(_cut_together(by_system))


def _cut_together(by_system: list[list[Cut]]) -> Iterator[Cut]:
    """Combine the systems' cuts of one kind and depth. A system with fewer repeats its last."""
    for kind in ("sizes", "window"):
        masks_by_system = [[cut.mask for cut in cuts if cut.kind == kind] for cuts in by_system]
        for depth in range(max(map(len, masks_by_system))):
            deepest = [masks[min(depth, len(masks) - 1)] for masks in masks_by_system if masks]
            if kind == "window":
                label = f"{policy.WINDOWS[depth]:.0%} of each window"
            else:
                label = f"the sizes above the {_ORDINALS[depth]}"
            yield Cut(kind, label, torch.stack(deepest).all(0))


def compute_scaling_variables(pool: Pool) -> tuple[Tensor, Tensor]:
    """Compute |x| and |xh| at every row of the table, for the best member and in the user's units.

    The second is the scaled h. It is zero where the scaling function has no such argument.
    """
    data, values = pool.posterior.data, pool.get_values(pool.ranking[0])
    x, xh = torch.empty_like(data.T), torch.zeros_like(data.T)
    for number, part in enumerate(pool.posterior.parts):
        rows, p = data.part == number, part.select_values(values)
        scaled = part.law(part.frame.points_of(data, rows), p)
        x[rows] = part.compute_scaling_variable(scaled.x1, p).abs()
        if scaled.xh is not None:
            xh[rows] = (scaled.xh * part.law.h_unit(p)).abs()
    return x, xh


def _measure_excess_noise(pool: Pool) -> float:
    """Return the scatter over the quoted errors, or the learned noise if there are no errors."""
    learned = sum(float(process.p["noise"]) for process in pool.processes)
    return measure_goodness(pool).scatter or learned


def _is_usable_cut(
    posterior: LogPosterior, rows: Tensor, fewest: tuple[int, int] = policy.FEWEST_TO_COMPARE
) -> bool:
    """Return whether a mask drops some of the fitted rows, and yet leaves enough to fit.

    Every observable of a system that loses rows must keep the ``fewest`` sizes and points. One that
    scans a second variable must still do so.
    """
    data, (fewest_sizes, fewest_points) = posterior.data, fewest
    is_in_cut_system = torch.isin(data.system, data.system[posterior.rows & ~rows])
    for index in data.part[is_in_cut_system].unique().tolist():
        kept = rows & (data.part == index)
        L = data.L[kept]
        if len(L.unique()) < fewest_sizes or len(L) < fewest_points:
            return False
        h = None if posterior.parts[index].frame.h is None else data.get_h(kept)
        if h is not None and not scans_h({"L": L.cpu().numpy(), "h": h.cpu().numpy()}):
            return False
    return int(rows.sum()) < posterior.points


def _cut_sizes(L: Tensor, rows: Tensor) -> Iterator[Cut]:
    """Yield the rows without the smallest size, then without the two smallest, and so on."""
    sizes = L[rows].unique().tolist()
    # Two sizes cannot tell a correction from a change of the exponents, so they are a last resort.
    fewest = 2 if len(sizes) <= 3 else 3
    most_dropped = min(len(sizes) - fewest, policy.MOST_SIZE_CUTS)
    for dropped in range(1, most_dropped + 1):
        smallest = sizes[dropped]
        yield Cut("sizes", f"L >= {smallest:g}", rows & (smallest <= L))


def _cut_window(posterior: LogPosterior, x: Tensor, xh: Tensor, rows: Tensor) -> Iterator[Cut]:
    """Yield ever narrower windows of some rows, from the moduli of their scaling variables."""
    data = posterior.data
    for share in policy.WINDOWS:
        if posterior.parts[0].law.log_x:  # Under a law in log T, the smallest T scale worst.
            limit = _find_quantile(data.T[rows], 1 - share)
            label, inside = f"{data.provenance.names[1]} >= {limit:g}", limit <= data.T
        elif xh[rows].any():  # Both variables are narrowed alike, and share the loss of rows.
            limit = _find_quantile(x[rows], share**0.5)
            h_limit = _find_quantile(xh[rows], share**0.5)
            label = f"|x| <= {limit:.3g} and |xh| <= {h_limit:.3g}"
            inside = (x <= limit) & (xh <= h_limit)
        else:
            # At a weak field A is linear in h, which cannot tell ch from c2, so more rows are kept.
            kept_share = share**0.5 if posterior.parts[0].frame.scans_only_h else share
            ordered = x[rows].sort().values
            limit = float(ordered[int(kept_share * (len(ordered) - 1))])
            label, inside = f"|x| <= {limit:.3g}", x <= limit
        yield Cut("window", label, rows & inside)


def _find_quantile(values: Tensor, share: float) -> float:
    return float(values.quantile(share, interpolation="lower"))
