"""This module fits observables against L alone, as a power or as a logarithm.

Such a fit needs no collapse. It takes either a table with one T, which should be the critical
point, or the peak of each size's curve. The positions of the peaks also give tc and c1.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchscale.crosschecks.crossings import name_parameter, read_held_c2
from torchscale.crosschecks.drawn import Drawn, derive
from torchscale.crosschecks.extrapolation import DRAWS, TERMS
from torchscale.crosschecks.peaks import find_peaks, fit_critical_point
from torchscale.crosschecks.size_laws import BySize, LawFit, fit_logarithm, fit_power, pair_up
from torchscale.data.rows import MIN_SIZES_AT_ONE_T
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.options import Options
from torchscale.fitting.uncertainty import judge_chi_square
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.laws import OffsetLaw, PowerLaw
from torchscale.results.notation import with_errors
from torchscale.results.records import LEADING, Goodness, Measured, Model
from torchscale.results.result import Result, find_installed_versions

_CLEAR_OF_ZERO = 2.0  # A value must lie this many errors from zero for its logarithm to be used.
_NEAR_ZERO = 3.0  # An estimate within this many total errors of zero may be zero.
_PLAUSIBLE = 0.01  # Another law is worth a note if its p-value is higher than this.
_FEWEST_SIZES_TO_CHECK = 5  # With fewer sizes, the data can hardly test the corrections.


class SizeFit(NamedTuple):
    """A SizeFit holds a fit against L, before it is judged.

    Attributes:
        result: The result, with no warnings but those of its table.
        error_factors: The factor by which each observable's quoted errors had to be scaled up.
    """

    result: Result
    error_factors: dict[str, float]


class _Observed(NamedTuple):
    """An _Observed holds what a table gives to be fitted against L.

    Attributes:
        columns: The value of each observable at each size.
        used: The mask of the table's rows that those values come from.
        notes: What was left out.
        critical_point: For peaks, the tc and the c1 that their positions give.
        positions: For peaks, the position at each size, by the label of the observable.
    """

    columns: list[BySize]
    used: np.ndarray
    notes: list[str]
    critical_point: Mapping[str, Drawn] = {}
    positions: Mapping[str, tuple[Measured, ...]] = {}


def is_against_size(data: ScalingData, options: Options) -> bool:
    """Return whether the peaks were asked for, or each observable has one T and each size one h."""
    return options.peaks or (_has_one_t(data) and not data.scans_h)


def _has_one_t(data: ScalingData) -> bool:
    T, part = data.T, data.part
    return all(len(T[part == index].unique()) == 1 for index in range(len(data.parts)))


def fit_against_size(data: ScalingData, options: Options) -> SizeFit:
    """Fit a power or a logarithm of L to each observable. The peaks give tc and c1 as well."""
    data = data.to("cpu")
    generator = np.random.default_rng(options.seed)
    held_c2, order = _check_options(data, options), _choose_order(options)
    if options.peaks:
        observed = _observe_peaks(data, options, generator)
    else:
        observed = _observe_means(data, options, held_c2)

    c3 = options.fix.get("c3")
    c1 = observed.critical_point["c1"].estimate.value if options.peaks else None
    fits = {}
    # The observables draw random numbers in the order of their labels, whatever that of the rows.
    for column in sorted(observed.columns, key=lambda column: column.label):
        if _is_logarithm(options):
            fits[column.label] = fit_logarithm(column, c3, order, generator)
        else:
            fits[column.label] = fit_power(column, held_c2[column.label], c3, c1, order, generator)
    error_factors = {
        column.label: fits[column.label].limit.noise
        for column in observed.columns
        if column.covariance is not None
    }
    return SizeFit(_record_result(data, options, observed, fits), error_factors)


def _is_logarithm(options: Options) -> bool:
    return options.law in ("offset", OffsetLaw)


def _choose_order(options: Options) -> int:
    """Return the number of terms of corrections to scaling."""
    if options.corrections == "none":
        return 0
    return TERMS if options.order == "auto" else options.order


def _check_options(data: ScalingData, options: Options) -> dict[str, float | None]:
    """Refuse options that do not suit this fit. Return each observable's held c2, or ``None``."""
    if options.peaks and _has_one_t(data):
        raise InputError("the table has one T, so it has no peaks; fit it without peaks")
    kind = "a fit of the peaks" if options.peaks else "a fit against L of a table with one T"
    is_power = options.law in ("power", PowerLaw)
    holds_c2 = any("c2" in name for name in options.fix)
    refusals = {
        "other law than power": options.peaks and not is_power,
        "other law than power or offset": not (is_power or _is_logarithm(options)),
        "corrections=fast, since it has no 1/nu to compare with; hold omega": (
            options.corrections == "fast"
        ),
        "c2 with the law offset": _is_logarithm(options) and holds_c2,
        "paper's recipe": options.paper,
        "priors": bool(options.priors),
        "further parameters to free": bool(options.free),
    }
    for what, is_asked_for in refusals.items():
        if is_asked_for:
            raise InputError(f"{kind} takes no {what}")
    return read_held_c2(data, options.fix, kind, ("tc", "c1") if options.peaks else ())


def _observe_peaks(
    data: ScalingData, options: Options, generator: np.random.Generator
) -> _Observed:
    """Find the height of each size's peak, and fit tc and c1 to the positions of the peaks."""
    curves, by_observable, notes = find_peaks(data)
    fix, order = options.fix, _choose_order(options)
    critical_point = fit_critical_point(curves, by_observable, fix, order, generator)
    critical_point |= {name: Drawn.held(fix[name], DRAWS) for name in ("tc", "c1") if name in fix}
    columns, positions = [], {}
    for label, sizes, places, heights, _ in by_observable:
        columns.append(BySize(label, sizes, heights[:, 0], curves.compute_covariance(heights)))
        errors = np.sqrt(curves.compute_covariance(places).diagonal())
        positions[label] = pair_up(places[:, 0], errors)
    is_interpolated = np.isin(np.arange(len(data)), curves.rows)
    used = is_interpolated & np.any([_mark_rows(data, column) for column in columns], axis=0)
    return _Observed(columns, used, notes, critical_point, positions)


def _observe_means(
    data: ScalingData, options: Options, held_c2: Mapping[str, float | None]
) -> _Observed:
    """Average the rows of each observable and size, in a table that has one T."""
    columns = []
    for label, c2 in held_c2.items():
        is_power_learned = c2 is None and not _is_logarithm(options)
        columns.append(_average_by_size(data, label, needs_log_A=is_power_learned))
    used = np.any([_mark_rows(data, column) for column in columns], axis=0)
    notes = []
    if left_out := ", ".join(f"{size:g}" for size in np.unique(data.L.numpy()[~used])):
        notes.append(f"L = {left_out} left out: A does not differ clearly from 0.")
    return _Observed(columns, used, notes)


def _mark_rows(data: ScalingData, column: BySize) -> np.ndarray:
    """Mark the rows of a table that have the observable of a column, and one of its sizes."""
    is_of_observable = data.observable.numpy() == data.observables.index(column.label)
    return is_of_observable & np.isin(data.L.numpy(), column.sizes)


def _average_by_size(data: ScalingData, label: str, needs_log_A: bool) -> BySize:
    """Return the weighted mean of one observable at each size.

    With ``needs_log_A``, only the sizes are kept at which the mean is clear of zero.
    """
    rows = data.observable == data.observables.index(label)
    L, A, dA = (column[rows].numpy() for column in (data.L, data.A, data.dA))
    has_errors = dA.all()
    sizes, size_index = np.unique(L, return_inverse=True)
    weights = dA**-2.0 if has_errors else np.ones(len(A))
    totals = np.bincount(size_index, weights)
    means = np.bincount(size_index, weights * A) / totals
    if data.blocks is None:
        covariance = variances = 1 / totals
    else:
        shares = (size_index == np.arange(len(sizes))[:, None]) * weights / totals[:, None]
        covariance = shares @ data.blocks.select(rows).dense().numpy() @ shares.T
        variances = covariance.diagonal()
    kept = np.ones(len(sizes), bool)
    if needs_log_A:
        least = _CLEAR_OF_ZERO * np.sqrt(variances) if has_errors else 0.0
        kept = np.abs(means) > least
        if kept.sum() < MIN_SIZES_AT_ONE_T or len(np.unique(np.sign(means[kept]))) > 1:
            raise InputError(
                f"{label or 'A'} must have one sign, and differ from 0 at {MIN_SIZES_AT_ONE_T} "
                "sizes or more, to give a power of L. For its limit instead, add --fix c2=0"
            )
    covariance = covariance[kept] if covariance.ndim == 1 else covariance[np.ix_(kept, kept)]
    return BySize(label, sizes[kept], means[kept], covariance if has_errors else None)


def _record_result(
    data: ScalingData, options: Options, observed: _Observed, by_label: Mapping[str, LawFit]
) -> Result:
    """Write the fits of all observables down as one result."""
    columns, order = observed.columns, _choose_order(options)
    fits = [by_label[column.label] for column in columns]
    parameters, notes = dict(observed.critical_point), list(observed.notes)
    residuals = np.full(len(data), np.nan)
    for column, fit in zip(columns, fits, strict=True):
        for name, drawn in fit.parameters.items():
            parameters[name_parameter(data, column.label, name)] = drawn
        if not options.peaks:
            rows = _mark_rows(data, column)
            residuals[rows] = fit.limit.residuals[column.sizes.searchsorted(data.L.numpy()[rows])]
            notes += _note_finite_limit(data, column, fit, options)
            notes += _note_logarithm(column, fit, options)
    if order > 0 and min(len(column.sizes) for column in columns) < _FEWEST_SIZES_TO_CHECK:
        notes.append("With so few sizes, the errors rest largely on the prior of the corrections.")
    parameters = {name: parameters[name] for name in sorted(parameters, key=_rank_parameter)}
    derived = _derive_ratios(parameters) | _name_limits(data, fits, options.peaks)
    has_errors = all(column.covariance is not None for column in columns)
    return Result(
        data=data,
        used=torch.from_numpy(observed.used),
        options=options,
        model=Model("offset" if _is_logarithm(options) else "power", order, 0),
        parameters={name: drawn.estimate for name, drawn in parameters.items()},
        derived={name: drawn.estimate for name, drawn in derived.items()},
        samples={
            name: torch.from_numpy(drawn.draws.copy())
            for name, drawn in (parameters | derived).items()
        },
        sampling=None,
        log_likelihood=sum(fit.limit.log_likelihood for fit in fits),
        goodness=_summarise_residuals(list(by_label.values()), has_errors),
        residuals=torch.from_numpy(residuals),
        models=(),
        stability=(),
        undetermined=tuple(
            name_parameter(data, fit.growth.observable, "c3") for fit in fits if not fit.is_c3_known
        ),
        warnings=data.provenance.warnings,
        notes=tuple(notes),
        versions=find_installed_versions(),
        growth=tuple(
            replace(fit.growth, T=observed.positions.get(fit.growth.observable, ())) for fit in fits
        ),
    )


def _rank_parameter(name: str) -> int:
    """Return a parameter's place in the list: tc, c1, every c2 and every c3 precede the rest."""
    stem = name[:2]  # This drops the label of a name such as c2_chi.
    return LEADING.index(stem) if stem in LEADING else len(LEADING)


def _derive_ratios(parameters: Mapping[str, Drawn]) -> dict[str, Drawn]:
    """Derive nu and each c2/c1, if the fit has a c1."""
    if "c1" not in parameters:
        return {}
    ratios = {"nu": derive(np.reciprocal, parameters["c1"])}
    for name, drawn in parameters.items():
        if name.startswith("c2"):
            ratios[f"{name}/c1"] = derive(np.divide, drawn, parameters["c1"])
    return ratios


def _name_limits(data: ScalingData, fits: Sequence[LawFit], of_peaks: bool) -> dict[str, Drawn]:
    """Return each limit and each amplitude, by the name under which a result derives it."""
    named = {}
    for fit in fits:
        limit = fit.parameters.get("a")
        quantities = {"limit": limit, "amplitude": fit.amplitude}
        if not of_peaks:  # The height of a peak is not the value at the critical point.
            quantities[CRITICAL_VALUE] = limit
        for name, drawn in quantities.items():
            if drawn is not None:
                named[name_parameter(data, fit.growth.observable, name)] = drawn
    return named


def _note_finite_limit(
    data: ScalingData, column: BySize, fit: LawFit, options: Options
) -> list[str]:
    """If c2 is compatible with 0, note what the limit and the leading correction then are."""
    c2, name = fit.parameters.get("c2"), name_parameter(data, column.label)
    if c2 is None or abs(c2.estimate.value) >= _NEAR_ZERO * (c2.estimate.total or 0.0):
        return []
    order, generator = _choose_order(options), np.random.default_rng(options.seed)
    flat = fit_power(column, 0.0, options.fix.get("c3"), None, order, generator)
    shown = {"limit": flat.parameters["a"].estimate}
    if flat.amplitude is not None and flat.is_c3_known:
        shown |= {"amplitude": flat.amplitude.estimate, "c3": flat.parameters["c3"].estimate}
    numbers = ", ".join(
        f"{key} = {with_errors(estimate.value, estimate.total or 0.0)}"
        for key, estimate in shown.items()
    )
    note = f"{name} is compatible with 0, and --fix {name}=0 gives {numbers}."
    if order > 0 and "c3" not in options.fix:
        note += " A known exponent, as in --fix omega=2, sharpens the amplitude."
    return [note]


def _note_logarithm(column: BySize, fit: LawFit, options: Options) -> list[str]:
    """If a learned power of L may stand for a logarithm, note that."""
    c2 = fit.parameters.get("c2")
    if c2 is None or column.covariance is None or c2.estimate.fixed:
        return []
    line = fit_logarithm(column, None, 0, np.random.default_rng(options.seed))
    slope = line.parameters["log_term"].estimate
    is_sloped = abs(slope.value) > _NEAR_ZERO * (slope.total or 0.0)
    p_value = judge_chi_square(line.limit.chi2, line.limit.dof).get("p_value", 0.0)
    if not (is_sloped and p_value > _PLAUSIBLE):
        return []
    return [f"{column.label or 'A'} is also a straight line in ln L; --law offset gives its slope."]


def _summarise_residuals(fits: Sequence[LawFit], has_errors: bool) -> Goodness:
    """Summarise the leave-one-out residuals of all observables, and their chi-square."""
    misses = np.concatenate([fit.limit.residuals for fit in fits])
    sizes = np.concatenate([fit.growth.sizes for fit in fits])
    chi2, dof = sum(fit.limit.chi2 for fit in fits), sum(fit.limit.dof for fit in fits)
    chi_square = judge_chi_square(chi2, dof) if has_errors else {}
    return Goodness(
        leave_one_out=_compute_rms(misses),
        worst=float(np.abs(misses).max()),
        scatter=None,
        smoothness=float(misses[1:] @ misses[:-1] / (misses @ misses or 1.0)),
        sizes=tuple((L, _compute_rms(misses[sizes == L])) for L in np.unique(sizes).tolist()),
        **chi_square,
    )


def _compute_rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
