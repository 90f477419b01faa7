"""Starting points from the data alone."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchscale.data.ordering import split_into_curves
from torchscale.model.evaluation.base_posterior import Posterior
from torchscale.model.evaluation.fitted_rows import ObservableRows

# A loose noise lets a rough collapse score well, so that a coarse grid is enough.
LOOSE_NOISE = math.exp(-3)
_SEARCH_POINTS = 120  # of each observable; starts are sought on a subset this large
_LENGTHSCALES = (0.3, 1.0)


def ranked_starts(posterior: Posterior, start: Mapping[str, float]) -> Tensor:
    """The law's grid of guesses, best first, shape (starts, P). ``start`` overrides the grid."""
    guesses = posterior.parts[0].law.guesses()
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
        own_grid = grid | (_levelled(rows, grid["tc"]) if "tc" in grid else {})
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
    """A mask of the rows to search on, spread evenly over each size's range of T."""
    data, most = posterior.data, _SEARCH_POINTS * len(posterior.parts)
    rows = np.concatenate([curve.rows for curve in split_into_curves(data, posterior.rows)])
    keep = np.zeros(len(data), dtype=bool)
    keep[rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]] = True
    return torch.from_numpy(keep).to(data.device)


def _levelled(own: ObservableRows, tc: np.ndarray) -> dict[str, np.ndarray]:
    """What the law makes of each size's A at each tc."""
    L, T, A = (column.detach().cpu().numpy() for column in (own.points.L, own.points.T, own.A))
    sizes = np.unique(L)
    curves = [np.interp(tc, T[size == L], A[size == L]) for size in sizes]  # T rises in each
    at_tc = np.exp(curves) if own.part.law.log_A else np.stack(curves)
    return own.part.law.levelled(sizes, at_tc) if len(sizes) > 1 else {}
