"""This module finds starts for the optimiser from the data alone.

It scores the log posterior at every combination of the law's guesses. A parameter such as c2 needs
no grid, since it can be read off the data at each guess of tc.
"""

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
_SEARCH_POINTS = 120  # starts are sought on at most so many rows for each observable
_LENGTHSCALES = (0.3, 1.0)
_C2_GRID = np.linspace(-4, 5, 91)
_DEGREE = 3  # with a second variable, a polynomial of this degree stands in for F to find c2


def rank_starts(posterior: Posterior, start: Mapping[str, float]) -> Tensor:
    """Return the raw vectors of the law's grid of guesses, best first, with shape (starts, P).

    A parameter that is fixed, or that ``start`` names, has only that one value.
    """
    guesses = posterior.parts[0].law.guesses()
    for part in posterior.parts[1:]:  # a later part may scan h although the first does not
        further = {name: grid for name, grid in part.law.guesses().items() if name not in guesses}
        guesses = {**guesses, **further}
    stated = {**start, **posterior.space.fixed}
    axes = {name: [stated[name]] if name in stated else grid for name, grid in guesses.items()}
    candidates = []
    for *combination, lengthscale in itertools.product(*axes.values(), _LENGTHSCALES):
        values = dict(zip(axes, combination, strict=True))
        for part in posterior.parts:
            loose = {"noise": LOOSE_NOISE, "lengthscale0": lengthscale}
            values |= {part.names[name]: value for name, value in loose.items()}
        candidates.append(values)
    grid = {name: np.array([values[name] for values in candidates]) for name in candidates[0]}
    columns = dict(grid)
    for part, fitted in zip(posterior.parts, posterior.observables, strict=True):
        part_grid = grid | _level_sizes(fitted, grid)
        for bare_name, name in part.names.items():
            if (value := part.lookup(start, bare_name)) is not None:
                columns[name] = np.full(len(candidates), value)
            elif bare_name in part_grid:
                columns[name] = part_grid[bare_name]
    raw = posterior.to_raw({name: torch.from_numpy(column) for name, column in columns.items()})
    raw = raw.expand(len(candidates), len(posterior.names))
    with torch.no_grad():
        scores = posterior(raw).nan_to_num(-math.inf, -math.inf, -math.inf)
    return raw[scores.argsort(descending=True, stable=True)]


def find_first_values(posterior: Posterior, start: Mapping[str, float]) -> dict[str, Tensor]:
    """Return the value of each free parameter at the best guess, scored on a subset of the rows."""
    subset = Posterior(posterior.model, posterior.data, mark_search_rows(posterior))
    values = subset.to_values(rank_starts(subset, start)[0])
    return {name: values[name] for name in subset.names}


def mark_search_rows(posterior: Posterior) -> Tensor:
    """Mark the rows to search on, which are spread evenly over each size's range of T and h."""
    data = posterior.data
    if data.scans_h:
        nearest = thin_surface(data, _SEARCH_POINTS, posterior.rows)
        return posterior.rows & (nearest == torch.arange(len(data), device=data.device))
    rows = np.concatenate([curve.rows for curve in split_into_curves(data, posterior.rows)])
    count = min(_SEARCH_POINTS * len(posterior.parts), len(rows))
    evenly_spaced = np.linspace(0, len(rows) - 1, count).round().astype(int)
    keep = np.zeros(len(data), dtype=bool)
    keep[rows[evenly_spaced]] = True
    return torch.from_numpy(keep).to(data.device)


def _level_sizes(fitted: ObservableRows, grid: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Find the starts, such as that of c2, that make the sizes agree at each guess.

    ``grid`` has the value of some parameters at each guess, and the result has the same form.
    """
    if fitted.part.frame.h is not None and "c2" in fitted.part.names:
        return {"c2": _scan_c2(fitted, grid)}
    if "tc" not in grid and fitted.part.frame.h is None:
        return {}
    tc = grid.get("tc", np.array([fitted.part.frame.t_mid]))
    L, T, A = (
        column.detach().cpu().numpy() for column in (fitted.points.L, fitted.points.T, fitted.A)
    )
    sizes = np.unique(L)
    curves = [np.interp(tc, T[size == L], A[size == L]) for size in sizes]  # T rises in each
    at_tc = np.exp(curves) if fitted.part.law.log_A else np.stack(curves)
    return fitted.part.law.levelled(sizes, at_tc) if len(sizes) > 1 else {}


@torch.no_grad()
def _scan_c2(fitted: ObservableRows, grid: Mapping[str, np.ndarray]) -> np.ndarray:
    """Find the c2 with which a polynomial in the scaling variables fits best, for each guess.

    With a second variable the sizes have no point in common, at which they could be compared.
    """
    law = fitted.part.law
    count = len(next(iter(grid.values())))  # the number of guesses
    p = {
        parameter.name: fitted.A.new_tensor(
            grid.get(parameter.name, np.full(count, parameter.centre))
        )[:, None]
        for parameter in law.declare()
    }
    scaled = law.forward(fitted.points, p)
    # The terms of the polynomial are products of powers of the axes: (guesses, rows, terms).
    terms = np.ones((count, len(fitted.A), 1))
    for axis in (scaled.x1, scaled.xh):
        if axis is not None:
            x = axis.cpu().numpy()
            # Compressing the tails lets a polynomial of low degree follow F.
            x = np.arcsinh(x / (abs(x).mean(-1, keepdims=True) / 2).clip(1e-300))
            powers = np.polynomial.polynomial.polyvander(x, _DEGREE)
            terms = (terms[..., :, None] * powers[..., None, :]).reshape(*terms.shape[:2], -1)
    logs = fitted.points.log_to_largest.cpu().numpy()
    # Factors whose product is one keep the misfits of different c2 comparable.
    log_factors = np.outer(logs - logs.mean(), _C2_GRID)
    A = fitted.A.cpu().numpy()[:, None]
    y = A - log_factors if law.log_A else A * np.exp(-log_factors)
    most_terms = max(len(logs) // 2, 1)  # with more, the polynomial would fit any c2
    basis, _ = np.linalg.qr(np.nan_to_num(terms[..., :most_terms]))
    misfits = (y**2).sum(0) - ((basis.swapaxes(1, 2) @ y) ** 2).sum(1)
    return _C2_GRID[misfits.argmin(-1)]
