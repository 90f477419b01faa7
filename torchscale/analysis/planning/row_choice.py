"""Which rows to fit, and the cuts on which to check the fit."""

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


class Cut(NamedTuple):
    """Fewer rows, and what they are in words."""

    kind: Literal["sizes", "window", "wider"]
    label: str
    mask: Tensor


def critical_window(data: ScalingData, tc: float) -> Tensor | None:
    """Mark the rows around the transition, if T is swept from deep in one phase to the other.

    Deep in a phase an observable saturates, and its error falls by decades. Such points do not
    scale, and would outweigh all the others. Each curve ends where that sets in, on either side.
    """
    T, keep = data.T.cpu().numpy(), np.ones(len(data), dtype=bool)
    swept = T.min() > 0 and np.median(T) < policy.DECADE * T.max()  # as error rates often are
    widest = abs(tc) / 2 if swept else np.inf
    for curve in split_into_curves(data):
        offsets = curve.T - tc
        sides = [np.unique(side[side >= 0])[:3] for side in (offsets, -offsets)]
        nearest = np.isin(offsets, np.r_[sides[0], -sides[1]])
        errors = curve.dA / (curve.dA[nearest].max() or 1.0)
        swept |= 0 < errors.min() < policy.SATURATED_ERROR
        reach = abs(offsets[errors < policy.WINDOW_EDGE_ERROR]).min(initial=widest)
        keep[curve.rows] = nearest | (abs(offsets) < reach)
    return torch.from_numpy(keep).to(data.device) if swept and not keep.all() else None


def window_of_law(posterior: LogPosterior, values: Mapping[str, Any]) -> Tensor | None:
    """Mark the rows that the law can describe, if they are far fewer than all, and yet enough."""
    data, keep = posterior.data, posterior.rows.clone()
    for own in posterior.observables:
        p = {bare: values[name] for bare, name in own.part.names.items() if name in values}
        if (mask := own.part.law.window(own.points.T, data.A[own.rows], p)) is not None:
            keep[own.rows] = mask
    keep = Rows.of(data, keep, "").mask(data)
    is_sweep = int(keep.sum()) < policy.LAW_WINDOW * posterior.points
    return keep if is_sweep and _leaves(posterior, keep, *policy.FEWEST_TO_COMPARE) else None


def window_after_early_steps(posterior: LogPosterior) -> Tensor | None:
    """Mark the rows after the earliest steps of training, if there are such, and enough others."""
    keep = mark_late_steps(posterior.data)
    return keep if _leaves(posterior, keep, *policy.FEWEST_TO_COMPARE) else None


def narrow_while_misfit(best: Pool, given: Collection[str]) -> list[Pool]:
    """List the fit, and ever narrower ones for as long as the points lie off them in runs."""
    fits = [best]
    while misses_smoothly(measure_goodness(best), best.posterior.points):
        mildest = {cut.kind: cut.mask for cut in reversed(list_cuts(best))}.values()
        kept = [mask for mask in mildest if _leaves(best.posterior, mask, *policy.FEWEST_TO_REPORT)]
        tried = [refit_members(best, best.posterior.variant(mask), given) for mask in kept]
        best = min(tried, key=_excess_noise, default=best)
        if not _excess_noise(best) < policy.CUT_MUST_GAIN * _excess_noise(fits[-1]):
            break
        fits.append(best)
    return fits


def list_cuts(pool: Pool) -> list[Cut]:
    """List the cuts of the smallest sizes and of the window, each kind with its mildest first.

    Several systems are cut together, each as far as it leaves that system enough rows.
    """
    posterior, data, (x, xh) = pool.posterior, pool.posterior.data, _scale_both_variables(pool)
    by_system = []
    for label in data.systems:
        own = posterior.rows & data.mark_system(label)
        found = [*_size_cuts(data.L, own), *_windows(posterior, x, xh, own)]
        whole = [cut._replace(mask=cut.mask | (posterior.rows & ~own)) for cut in found]
        by_system.append(
            [c for c in whole if _leaves(posterior, c.mask, *policy.FEWEST_TO_COMPARE)]
        )
    return by_system[0] if len(by_system) == 1 else list(_cut_together(by_system))


def _cut_together(by_system: list[list[Cut]]) -> Iterator[Cut]:
    for kind in ("sizes", "window"):
        masks = [[cut.mask for cut in cuts if cut.kind == kind] for cuts in by_system]
        for depth in range(max(map(len, masks))):
            deepest = [own[min(depth, len(own) - 1)] for own in masks if own]
            if kind == "window":
                label = f"{policy.WINDOWS[depth]:.0%} of each window"
            else:
                label = f"the sizes above the {_ORDINALS[depth]}"
            yield Cut(kind, label, torch.stack(deepest).all(0))


def scaling_variable(pool: Pool) -> Tensor:
    """Compute the modulus of the best member's scaling variable at every row, in user units."""
    return _scale_both_variables(pool)[0]


def _scale_both_variables(pool: Pool) -> tuple[Tensor, Tensor]:
    """Compute the moduli of x and of xh. The second is zero where F has no such argument."""
    data, values = pool.posterior.data, pool.values_of(pool.ranking[0])
    x, xh = torch.empty_like(data.T), torch.zeros_like(data.T)
    for number, part in enumerate(pool.posterior.parts):
        rows, p = data.part == number, part.own_values(values)
        scaled = part.law(part.frame.points_of(data, rows), p)
        x[rows] = part.scaling_variable(scaled.x1, p).abs()
        if scaled.xh is not None:
            xh[rows] = (scaled.xh * part.law.h_unit(p)).abs()
    return x, xh


def _excess_noise(pool: Pool) -> float:
    learned = sum(float(process.p["noise"]) for process in pool.processes)
    return measure_goodness(pool).scatter or learned


def _leaves(posterior: LogPosterior, rows: Tensor, sizes: int, points: int) -> bool:
    """Whether some row is dropped, and every part of its system keeps so many sizes and points."""
    data = posterior.data
    is_cut = torch.isin(data.system, data.system[posterior.rows & ~rows])
    kept = [data.L[rows & (data.part == index)] for index in data.part[is_cut].unique()]
    enough = all(len(L.unique()) >= sizes and len(L) >= points for L in kept)
    for index in data.part[is_cut].unique().tolist():
        own = rows & (data.part == index)
        if enough and posterior.parts[index].frame.h is not None:
            enough = _scans_h(data, own)
    return enough and int(rows.sum()) < posterior.points


def _scans_h(data: ScalingData, rows: Tensor) -> bool:
    h = data.get_h(rows)
    return h is not None and scans_h({"L": data.L[rows].cpu().numpy(), "h": h.cpu().numpy()})


def _size_cuts(L: Tensor, rows: Tensor) -> Iterator[Cut]:
    sizes = L[rows].unique().tolist()
    # Two sizes cannot tell a correction from a change of the exponents.
    fewest = 2 if len(sizes) <= 3 else 3
    for size in sizes[1 : len(sizes) - fewest + 1][: policy.MOST_SIZE_CUTS]:
        yield Cut("sizes", f"L >= {size:g}", rows & (size <= L))


def _windows(posterior: LogPosterior, x: Tensor, xh: Tensor, rows: Tensor) -> Iterator[Cut]:
    data = posterior.data
    if posterior.parts[0].law.log_x:  # there it is the smallest T that scale worst
        for share in policy.WINDOWS:
            limit = float(data.T[rows].quantile(1 - share, interpolation="lower"))
            yield Cut(
                "window", f"{data.provenance.names[1]} >= {limit:g}", rows & (limit <= data.T)
            )
        return
    if xh[rows].any():
        yield from _windows_in_both(x, xh, rows)
        return
    ordered = x[rows].sort().values
    for share in policy.WINDOWS:
        if posterior.parts[0].frame.scans_only_h:
            share **= 0.5  # at a weak field A is linear in h, which cannot tell ch from c2
        limit = float(ordered[int(share * (len(ordered) - 1))])
        yield Cut("window", f"|x| <= {limit:.3g}", rows & (x <= limit))


def _windows_in_both(x: Tensor, xh: Tensor, rows: Tensor) -> Iterator[Cut]:
    """Narrow both scaling variables alike, each to the same quantile of its own values."""
    for share in policy.WINDOWS:
        limit, h_limit = (
            float(axis[rows].quantile(share**0.5, interpolation="lower")) for axis in (x, xh)
        )
        label = f"|x| <= {limit:.3g} and |xh| <= {h_limit:.3g}"
        yield Cut("window", label, rows & (x <= limit) & (xh <= h_limit))
