"""Fits against L alone, as a power or as a logarithm: of a table with one T, or of the peaks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchscale.crosschecks.crossings import c2_name, held_c2
from torchscale.crosschecks.drawn import Drawn, derived
from torchscale.crosschecks.extrapolation import DRAWS, TERMS
from torchscale.crosschecks.peaks import critical_point, peaks_of
from torchscale.crosschecks.size_laws import BySize, LawFit, fit_logarithm, fit_power, pair_up
from torchscale.data.rows import MIN_SIZES_AT_ONE_T
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.options import Options
from torchscale.fitting.uncertainty import judge_chi_square
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.laws import OffsetLaw, PowerLaw
from torchscale.results.notation import with_errors
from torchscale.results.records import LEADING, Goodness, Model
from torchscale.results.result import Result, installed_versions

_CLEAR_OF_ZERO = 2.0  # errors, for the logarithm of a value to mean something
_NEAR_ZERO = 3.0  # total errors, within which c2 may be 0
_PLAUSIBLE = 0.01  # the p-value from which another law is worth a note
_FEWEST_SIZES_TO_CHECK = 5
Found = dict[str, Drawn]


class SizeFit(NamedTuple):
    """A result that has not been judged, and the factor on each observable's quoted errors."""

    result: Result
    error_factors: dict[str, float]


def is_against_size(data: ScalingData, options: Options) -> bool:
    """Whether the peaks were asked for, or each observable has one T and each size one h."""
    return options.peaks or (_at_one_t(data) and not data.scans_h)


def _at_one_t(data: ScalingData) -> bool:
    T, index = data.T, data.part
    return all(len(T[index == own].unique()) == 1 for own in range(len(data.parts)))


def fit_against_size(data: ScalingData, options: Options) -> SizeFit:
    """Fit a power or a logarithm of L to each observable; the peaks give tc and c1 as well."""
    data, fix, generator = data.to("cpu"), options.fix, np.random.default_rng(options.seed)
    held = _checked_c2(data, options)
    order = TERMS if options.order == "auto" else options.order
    order, is_logarithm = 0 if options.corrections == "none" else order, _is_logarithm(options)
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
            places[own.label] = pair_up(own.places[:, 0], errors)
        used = np.isin(np.arange(len(data)), curves.rows)
        used &= np.any([_rows(data, column) for column in columns], axis=0)
    else:
        columns = [
            _means(data, label, c2 is None and not is_logarithm) for label, c2 in held.items()
        ]
        used = np.any([_rows(data, column) for column in columns], axis=0)
        left_out = ", ".join(f"{size:g}" for size in np.unique(L[~used]))
        notes = [f"L = {left_out} left out: A does not differ clearly from 0."] if left_out else []

    c1 = found["c1"].estimate.value if options.peaks else None
    # The observables draw in the order of their labels, whatever that of the rows.
    by_label = {}
    for column in sorted(columns, key=lambda column: column.label):
        if is_logarithm:
            fit = fit_logarithm(column, fix.get("c3"), order, generator)
        else:
            fit = fit_power(column, held[column.label], fix.get("c3"), c1, order, generator)
        by_label[column.label] = fit
    fits, residuals = [by_label[column.label] for column in columns], np.full(len(data), np.nan)
    for column, fit in zip(columns, fits, strict=True):
        found |= {c2_name(data, column.label, name): pair for name, pair in fit.found.items()}
        if not options.peaks:
            rows = _rows(data, column)
            residuals[rows] = fit.limit.residuals[column.sizes.searchsorted(L[rows])]
            notes += _try_finite_limit(data, column, fit, options, order)
            notes += _try_logarithm(column, fit, options)
    ranks = {name: rank for rank, name in enumerate(LEADING)}
    found = dict(sorted(found.items(), key=lambda item: ranks.get(item[0][:2], len(ranks))))
    ratios = _derived(found) | _name_limits(data, fits, options.peaks)
    if min(len(column.sizes) for column in columns) < _FEWEST_SIZES_TO_CHECK and order:
        notes.append("With so few sizes, the errors rest largely on the prior of the corrections.")
    result = Result(
        data=data,
        used=torch.from_numpy(used),
        options=options,
        model=Model("offset" if is_logarithm else "power", order, 0),
        parameters={name: estimate for name, (estimate, _) in found.items()},
        derived={name: estimate for name, (estimate, _) in ratios.items()},
        samples={name: torch.from_numpy(d.copy()) for name, (_, d) in (found | ratios).items()},
        sampling=None,
        log_likelihood=sum(fit.limit.log_likelihood for fit in fits),
        goodness=_goodness(list(by_label.values()), all(c.covariance is not None for c in columns)),
        residuals=torch.from_numpy(residuals),
        models=(),
        stability=(),
        undetermined=tuple(
            c2_name(data, fit.growth.observable, "c3") for fit in fits if not fit.c3_seen
        ),
        warnings=data.provenance.warnings,
        notes=tuple(notes),
        versions=installed_versions(),
        growth=tuple(replace(f.growth, T=places.get(f.growth.observable, ())) for f in fits),
    )
    pairs = zip(columns, fits, strict=True)
    return SizeFit(
        result, {c.label: fit.limit.noise for c, fit in pairs if c.covariance is not None}
    )


def _is_logarithm(options: Options) -> bool:
    return options.law in ("offset", OffsetLaw)


def _checked_c2(data: ScalingData, options: Options) -> dict[str, float | None]:
    """The fixed c2 of each observable, once the options are known to suit this fit."""
    if options.peaks and _at_one_t(data):
        raise InputError("the table has one T, so it has no peaks; fit it without peaks")
    kind = "a fit of the peaks" if options.peaks else "a fit against L of a table with one T"
    is_power = options.law in ("power", PowerLaw)
    refused = {
        "other law than power": options.peaks and not is_power,
        "other law than power or offset": not (is_power or _is_logarithm(options)),
        "corrections=fast, since it has no 1/nu to compare with; hold omega": (
            options.corrections == "fast"
        ),
        "c2 with the law offset": _is_logarithm(options) and any("c2" in n for n in options.fix),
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


def _name_limits(data: ScalingData, fits: Sequence[LawFit], of_peaks: bool) -> Found:
    """Give each limit and each amplitude the name under which it is printed and derived."""
    found: Found = {}
    for fit in fits:
        own = {"limit": fit.found.get("a"), "amplitude": fit.amplitude}
        own[CRITICAL_VALUE] = None if of_peaks else own["limit"]
        label = fit.growth.observable
        found |= {c2_name(data, label, name): drawn for name, drawn in own.items() if drawn}
    return found


def _try_finite_limit(
    data: ScalingData, column: BySize, fit: LawFit, options: Options, order: int
) -> list[str]:
    """If c2 is compatible with 0, say what the limit and the leading term then are."""
    c2, name = fit.found.get("c2"), c2_name(data, column.label)
    if c2 is None or abs(c2.estimate.value) >= _NEAR_ZERO * (c2.estimate.total or 0.0):
        return []
    generator = np.random.default_rng(options.seed)
    flat = fit_power(column, 0.0, options.fix.get("c3"), None, order, generator)
    found = {"limit": flat.found["a"]}
    if flat.amplitude and flat.c3_seen:
        found |= {"amplitude": flat.amplitude, "c3": flat.found["c3"]}
    numbers = ", ".join(
        f"{key} = {with_errors(each.value, each.total or 0.0)}" for key, (each, _) in found.items()
    )
    hint = " A known exponent, as in --fix omega=2, sharpens the amplitude."
    return [
        f"{name} is compatible with 0, and --fix {name}=0 gives {numbers}."
        + (hint if order and "c3" not in options.fix else "")
    ]


def _try_logarithm(column: BySize, fit: LawFit, options: Options) -> list[str]:
    """If a free power of L may stand for a logarithm, say so."""
    c2 = fit.found.get("c2")
    if c2 is None or column.covariance is None or c2.estimate.fixed:
        return []
    line = fit_logarithm(column, None, 0, np.random.default_rng(options.seed))
    slope, tested = (
        line.found["log_term"].estimate,
        judge_chi_square(line.limit.chi2, line.limit.dof),
    )
    is_sloped = abs(slope.value) > _NEAR_ZERO * (slope.total or 0.0)
    if not (is_sloped and tested.get("p_value", 0.0) > _PLAUSIBLE):
        return []
    return [f"{column.label or 'A'} is also a straight line in ln L; --law offset gives its slope."]


def _goodness(fits: Sequence[LawFit], has_errors: bool) -> Goodness:
    misses = np.concatenate([fit.limit.residuals for fit in fits])
    sizes = np.concatenate([fit.growth.sizes for fit in fits])
    smoothness = float(misses[1:] @ misses[:-1] / (misses @ misses or 1.0))
    by_size = [
        (L, float(np.sqrt(np.mean(misses[sizes == L] ** 2)))) for L in np.unique(sizes).tolist()
    ]
    rms, worst = float(np.sqrt(np.mean(misses**2))), float(np.abs(misses).max())
    chi2, dof = (sum(getattr(fit.limit, name) for fit in fits) for name in ("chi2", "dof"))
    tested = judge_chi_square(chi2, dof) if has_errors else {}
    return Goodness(rms, worst, None, smoothness, tuple(by_size), **tested)
