"""Starting points from the data alone."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchscale.data.ordering import split_into_curves
from torchscale.data.thinning import thin_surface
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.fitted_rows import ObservableRows

# A loose noise lets a rough collapse score well, so that a coarse grid is enough.
LOOSE_NOISE = math.exp(-3)
_SEARCH_POINTS = 120  # of each observable; starts are sought on a subset this large
_LENGTHSCALES = (0.3, 1.0)
_C2_GRID = np.linspace(-4, 5, 91)
_DEGREE = 3  # of the polynomial that stands in for F, in the search for c2 with a second variable


def ranked_starts(posterior: Posterior, start: Mapping[str, float]) -> Tensor:
    """The law's grid of guesses, best first, shape (starts, P). ``start`` overrides the grid."""
    guesses = posterior.parts[0].law.guesses()
    for part in posterior.parts[1:]:  # of which only some may scan h
        guesses = {**guesses, **{n: g for n, g in part.law.guesses().items() if n not in guesses}}
    given = {**start, **posterior.space.fixed}
    axes = {name: [given[name]] if name in given else grid for name, grid in guesses.items()}
    candidates = []
    for *combination, lengthscale in itertools.product(*axes.values(), _LENGTHSCALES):
        values = dict(zip(axes, combination, strict=True))
        for part in posterior.parts:
            loose = {"noise": LOOSE_NOISE, "lengthscale0": lengthscale}
            values |= {part.names[name]: value for name, value in loose.items()}
        candidates.append(values)
    grid = {name: np.array([values[name] for values in candidates]) for name in candidates[0]}
    columns = dict(grid)
    for part, rows in zip(posterior.parts, posterior.observables, strict=True):
        own_grid = grid | _levelled(rows, grid)
        columns |= {
            part.names[own]: column for own, column in own_grid.items() if own in part.names
        }
        for own, name in part.names.items():
            if (value := part.lookup(start, own)) is not None:
                columns[name] = np.full(len(candidates), value)
    raw = posterior.to_raw({name: torch.from_numpy(column) for name, column in columns.items()})
    raw = raw.expand(len(candidates), len(posterior.names))
    with torch.no_grad():
        scores = posterior(raw).nan_to_num(-math.inf, -math.inf, -math.inf)
    return raw[scores.argsort(descending=True, stable=True)]


def first_values(posterior: Posterior, start: Mapping[str, float]) -> dict[str, Tensor]:
    """The free parameters at the best guess."""
    subset = Posterior(posterior.model, posterior.data, thinned_rows(posterior))
    values = subset.to_values(ranked_starts(subset, start)[0])
    return {name: values[name] for name in subset.names}


def thinned_rows(posterior: Posterior) -> Tensor:
    """A mask of the rows to search on, spread evenly over each size's range of T and of h."""
    data, most = posterior.data, _SEARCH_POINTS * len(posterior.parts)
    if data.scans_h:
        nearest = thin_surface(data, _SEARCH_POINTS, posterior.rows)
        return posterior.rows & (nearest == torch.arange(len(data), device=data.device))
    rows = np.concatenate([curve.rows for curve in split_into_curves(data, posterior.rows)])
    keep = np.zeros(len(data), dtype=bool)
    keep[rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]] = True
    return torch.from_numpy(keep).to(data.device)


def _levelled(own: ObservableRows, grid: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What the law makes of each size's A at each guess of tc."""
    if own.part.frame.h is not None and "c2" in own.part.names:
        return {"c2": _scan_c2(own, grid)}
    if "tc" not in grid and own.part.frame.h is None:
        return {}
    tc = grid.get("tc", np.array([own.part.frame.t_mid]))
    L, T, A = (column.detach().cpu().numpy() for column in (own.points.L, own.points.T, own.A))
    sizes = np.unique(L)
    curves = [np.interp(tc, T[size == L], A[size == L]) for size in sizes]  # T rises in each
    at_tc = np.exp(curves) if own.part.law.log_A else np.stack(curves)
    return own.part.law.levelled(sizes, at_tc) if len(sizes) > 1 else {}


@torch.no_grad()
def _scan_c2(own: ObservableRows, grid: Mapping[str, np.ndarray]) -> np.ndarray:
    """Find the c2 with which a polynomial in the scaling variables fits best, for each guess.

    With a second variable the sizes have no point in common, at which they could be compared.
    """
    law, count = own.part.law, len(next(iter(grid.values())))
    p = {
        each.name: own.A.new_tensor(grid.get(each.name, np.full(count, each.centre)))[:, None]
        for each in law.declare()
    }
    scaled, terms = law.forward(own.points, p), np.ones((count, len(own.A), 1))
    for axis in (scaled.x1, scaled.xh):
        if axis is not None:
            x = axis.cpu().numpy()
            x = np.arcsinh(x / (abs(x).mean(-1, keepdims=True) / 2).clip(1e-300))
            powers = np.polynomial.polynomial.polyvander(x, _DEGREE)
            terms = (terms[..., :, None] * powers[..., None, :]).reshape(*terms.shape[:2], -1)
    logs = own.points.log_to_largest.cpu().numpy()
    # Factors whose product is one keep the misfits of different c2 comparable.
    A, log_factors = own.A.cpu().numpy()[:, None], np.outer(logs - logs.mean(), _C2_GRID)
    y = A - log_factors if law.log_A else A * np.exp(-log_factors)
    basis = np.linalg.qr(np.nan_to_num(terms[..., : max(len(logs) // 2, 1)]))[0]
    misfits = (y**2).sum(0) - ((basis.swapaxes(1, 2) @ y) ** 2).sum(1)
    return _C2_GRID[misfits.argmin(-1)]
