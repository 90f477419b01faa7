"""Fits against L alone, A = L^c2 (a + corrections): of a table with one T, or of the peaks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchscale.crosschecks.crossings import c2_name, held_c2
from torchscale.crosschecks.drawn import Drawn, derived
from torchscale.crosschecks.extrapolation import DRAWS, TERMS, Limit, corrections, extrapolate
from torchscale.crosschecks.peaks import critical_point, peaks_of
from torchscale.data.rows import MIN_SIZES_AT_ONE_T
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.options import Options
from torchscale.model.laws import PowerLaw
from torchscale.results.records import LEADING, Goodness, Growth, Measured, Model
from torchscale.results.result import Result, installed_versions

_CLEAR_OF_ZERO = 2.0  # errors, for the logarithm of a value to mean something
_FEWEST_SIZES_TO_CHECK = 5
Found = dict[str, Drawn]
_LEAST_NOISE = 1e-6  # relative to A, where the noise is learned
_SEEN = 0.7  # the most that the posterior's sd of ln c3 may be of the prior's, for c3 to be quoted
_VISIBLE = 3.0  # and the errors that the correction must reach on the smallest size


class BySize(NamedTuple):
    """A value at each size, with the variances or the covariance; ``None`` without errors."""

    label: str
    sizes: np.ndarray
    A: np.ndarray
    covariance: np.ndarray | None


class PowerFit(NamedTuple):
    """The estimate and the draws of c2, a and c3, and how the fit went."""

    found: dict[str, Drawn]
    c3_seen: bool
    limit: Limit
    growth: Growth


class SizeFit(NamedTuple):
    """A result that has not been judged, and the factor on each observable's quoted errors."""

    result: Result
    error_factors: dict[str, float]


def is_against_size(data: ScalingData, options: Options) -> bool:
    """Whether the peaks were asked for, or each observable has one T."""
    return options.peaks or _at_one_t(data)


def _at_one_t(data: ScalingData) -> bool:
    T, index = data.T, data.observable
    return all(len(T[index == own].unique()) == 1 for own in range(len(data.observables)))


def fit_against_size(data: ScalingData, options: Options) -> SizeFit:
    """Fit A = L^c2 (a + corrections) to each observable; the peaks give tc and c1 as well."""
    data, fix, generator = data.to("cpu"), options.fix, np.random.default_rng(options.seed)
    held = _checked_c2(data, options)
    order = TERMS if options.order == "auto" else options.order
    found: Found = {}
    places, L = {}, data.L.numpy()
    if options.peaks:
        curves, peaks, notes = peaks_of(data)
        found = critical_point(curves, peaks, fix, order, generator)
        found |= {n: Drawn.held(fix[n], DRAWS) for n in ("tc", "c1") if n in fix}
        columns = [
            BySize(p.label, p.sizes, p.heights[:, 0], curves.covariance(p.heights)) for p in peaks
        ]
        for own in peaks:
            errors = np.sqrt(curves.covariance(own.places).diagonal())
            places[own.label] = _measured(own.places[:, 0], errors)
        used = np.isin(np.arange(len(data)), curves.rows)
        used &= np.any([_rows(data, column) for column in columns], axis=0)
    else:
        columns = [_means(data, label, c2 is None) for label, c2 in held.items()]
        used = np.any([_rows(data, column) for column in columns], axis=0)
        left_out = ", ".join(f"{size:g}" for size in np.unique(L[~used]))
        notes = [f"L = {left_out} left out: A does not differ clearly from 0."] if left_out else []

    c1 = found["c1"].estimate.value if options.peaks else None
    # The observables draw in the order of their labels, whatever that of the rows.
    by_label = {
        column.label: _power_law(column, held[column.label], fix.get("c3"), c1, order, generator)
        for column in sorted(columns, key=lambda column: column.label)
    }
    fits, residuals = [by_label[column.label] for column in columns], np.full(len(data), np.nan)
    for column, fit in zip(columns, fits, strict=True):
        found |= {c2_name(data, column.label, name): pair for name, pair in fit.found.items()}
        if not options.peaks:
            rows = _rows(data, column)
            residuals[rows] = fit.limit.residuals[column.sizes.searchsorted(L[rows])]
    ranks = {name: rank for rank, name in enumerate(LEADING)}
    found = dict(sorted(found.items(), key=lambda item: ranks.get(item[0][:2], len(ranks))))
    ratios = _derived(found)
    if min(len(column.sizes) for column in columns) < _FEWEST_SIZES_TO_CHECK and order:
        notes.append("With so few sizes, the errors rest largely on the prior of the corrections.")
    result = Result(
        data=data,
        used=torch.from_numpy(used),
        options=options,
        model=Model("power", order, 0),
        parameters={name: estimate for name, (estimate, _) in found.items()},
        derived={name: estimate for name, (estimate, _) in ratios.items()},
        samples={name: torch.from_numpy(d.copy()) for name, (_, d) in (found | ratios).items()},
        sampling=None,
        log_likelihood=sum(fit.limit.log_likelihood for fit in fits),
        goodness=_goodness(list(by_label.values())),
        residuals=torch.from_numpy(residuals),
        models=(),
        stability=(),
        undetermined=tuple(c2_name(data, f.growth.observable, "c3") for f in fits if not f.c3_seen),
        warnings=data.provenance.warnings,
        notes=tuple(notes),
        versions=installed_versions(),
        growth=tuple(replace(f.growth, T=places.get(f.growth.observable, ())) for f in fits),
    )
    pairs = zip(columns, fits, strict=True)
    return SizeFit(
        result, {c.label: fit.limit.noise for c, fit in pairs if c.covariance is not None}
    )


def _checked_c2(data: ScalingData, options: Options) -> dict[str, float | None]:
    """The fixed c2 of each observable, once the options are known to suit this fit."""
    if options.peaks and _at_one_t(data):
        raise InputError("the table has one T, so it has no peaks; fit it without peaks")
    kind = "a fit of the peaks" if options.peaks else "a fit against L of a table with one T"
    refused = {
        "other law than power": options.law not in ("power", PowerLaw),
        "paper's recipe": options.paper,
        "priors": options.priors,
        "further parameters to free": options.free,
    }
    if asked := [name for name, given in refused.items() if given]:
        raise InputError(f"{kind} takes no {asked[0]}")
    return held_c2(data, options.fix, kind, ("tc", "c1") if options.peaks else ())


def _rows(data: ScalingData, column: BySize) -> np.ndarray:
    own = data.observable.numpy() == data.observables.index(column.label)
    return own & np.isin(data.L.numpy(), column.sizes)


def _means(data: ScalingData, label: str, of_one_sign: bool) -> BySize:
    """The mean at each size. For a logarithm, only the sizes at which it is clear of zero."""
    own = data.observable == data.observables.index(label)
    L, A, dA = (column[own].numpy() for column in (data.L, data.A, data.dA))
    sizes, place = np.unique(L, return_inverse=True)
    weights = dA**-2.0 if dA.all() else np.ones(len(A))
    total = np.bincount(place, weights)
    means, covariance = np.bincount(place, weights * A) / total, 1 / total
    if data.blocks is not None:
        shares = (place == np.arange(len(sizes))[:, None]) * weights / total[:, None]
        covariance = shares @ data.blocks.select(own).dense().numpy() @ shares.T
    kept = np.ones(len(sizes), bool)
    if of_one_sign:
        variances = covariance if covariance.ndim == 1 else covariance.diagonal()
        kept = np.abs(means) > _CLEAR_OF_ZERO * np.sqrt(variances) * dA.all()
        if kept.sum() < MIN_SIZES_AT_ONE_T or np.ptp(np.sign(means[kept])):
            raise InputError(
                f"{label or 'A'} must have one sign, and differ from 0 at {MIN_SIZES_AT_ONE_T} "
                "sizes or more, to give a power of L. For its limit instead, add --fix c2=0"
            )
    covariance = covariance[kept] if covariance.ndim == 1 else covariance[np.ix_(kept, kept)]
    return BySize(label, sizes[kept], means[kept], covariance if dA.all() else None)


def _derived(found: Found) -> Found:
    if "c1" not in found:
        return {}
    c1, c2 = found["c1"], {name: drawn for name, drawn in found.items() if name.startswith("c2")}
    ratios = {f"{name}/c1": derived(np.divide, drawn, c1) for name, drawn in c2.items()}
    return {"nu": derived(np.reciprocal, c1), **ratios}


def _goodness(fits: Sequence[PowerFit]) -> Goodness:
    misses = np.concatenate([fit.limit.residuals for fit in fits])
    sizes = np.concatenate([fit.growth.sizes for fit in fits])
    smoothness = float(misses[1:] @ misses[:-1] / (misses @ misses or 1.0))
    by_size = [
        (L, float(np.sqrt(np.mean(misses[sizes == L] ** 2)))) for L in np.unique(sizes).tolist()
    ]
    rms, worst = float(np.sqrt(np.mean(misses**2))), float(np.abs(misses).max())
    return Goodness(rms, worst, None, smoothness, tuple(by_size))


def _power_law(
    column: BySize,
    c2: float | None,
    c3: float | None,
    c1: float | None,
    order: int,
    generator: np.random.Generator,
) -> PowerFit:
    """With c2 free the series is that of ln A, which makes it linear. c1 guides c3."""
    label, sizes, A, covariance = column
    grid, known = corrections(sizes[0], c1, c3, order), covariance is not None
    if c2 is None:
        y, unit, slope = np.log(np.abs(A)), 1.0, 1 / A
        design = np.c_[np.ones(len(A)), np.log(sizes)]
    else:
        y, slope, design = A / sizes**c2, sizes**-c2, np.ones((len(A), 1))
        unit = np.abs(y).max()
    if covariance is None:
        covariance = (_LEAST_NOISE * unit / slope) ** 2
    scaled = covariance * (slope**2 if covariance.ndim == 1 else np.outer(slope, slope))
    terms = unit * grid.terms(sizes)
    limit = extrapolate(y, scaled, design, terms, grid.log_prior, generator, known)
    fitted = design @ limit.mode + terms[limit.best] @ limit.coefficients

    members, sign = grid.member[limit.nodes], np.sign(A[0])
    if c2 is None:
        drawn = {"c2": (limit.draws[:, 1], limit.mode[1])}
        drawn["a"] = sign * np.exp(limit.draws[:, 0]), sign * np.exp(limit.mode[0])
        fitted = sign * np.exp(fitted)
    else:
        drawn, fitted = {"a": (limit.draws[:, 0], limit.mode[0])}, fitted / slope
    if order:
        drawn["c3"] = grid.drawn_c3(limit.nodes, generator), grid.c3[limit.best]
    found = {name: Drawn.of(d, members, at_mode) for name, (d, at_mode) in drawn.items()}
    for name, value in (("c2", c2), ("c3", c3 if order else None)):
        if value is not None:
            found[name] = Drawn.held(value, DRAWS)
    noise = limit.noise * np.sqrt(scaled.flat[0])
    visible = abs(terms[limit.best, 0] @ limit.coefficients) > _VISIBLE * noise
    known_c3 = not order or c3 is not None
    seen = known_c3 or (visible and np.log(found["c3"].draws).std() < _SEEN * grid.width)
    growth = _record(column, covariance if known else covariance * limit.noise**2, fitted)
    return PowerFit(found, bool(seen), limit, growth)


def _record(column: BySize, covariance: np.ndarray, fitted: np.ndarray) -> Growth:
    label, sizes, A, _ = column
    variances = covariance if covariance.ndim == 1 else covariance.diagonal()
    shared = 0.0 if covariance.ndim == 1 else covariance.diagonal(1)
    steps = np.diff(np.log(sizes))
    with np.errstate(divide="ignore", invalid="ignore"):  # where A changes sign, there is none
        exponents = np.log(A[1:] / A[:-1]) / steps
        relative = variances / A**2
        errors = np.sqrt(relative[1:] + relative[:-1] - 2 * shared / (A[1:] * A[:-1])) / steps
    values, effective = _measured(A, np.sqrt(variances)), _measured(exponents, errors)
    return Growth(label, tuple(sizes.tolist()), values, (), effective, tuple(fitted.tolist()))


def _measured(values: np.ndarray, errors: np.ndarray) -> tuple[Measured, ...]:
    return tuple(map(Measured, values.tolist(), errors.tolist()))
