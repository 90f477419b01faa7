"""The fit's exponents against the known classes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchscale.crosschecks.catalogue import (
    FIELD,
    ORDER,
    Figure,
    Role,
    UniversalityClass,
    classes_of,
    find_class,
    role_of,
)
from torchscale.crosschecks.critical_values import list_critical_values
from torchscale.crosschecks.crossings import c2_name
from torchscale.crosschecks.drawn import Drawn, derived
from torchscale.data.readers import vocabulary
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.estimates import Estimate
from torchscale.results.records import ClassMatch, Measured
from torchscale.results.result import Result
from torchscale.warnings import NotConvergedWarning

LAWS_WITHOUT_CLASSES = ("dynamic", "distribution", "stiffness", "loss")  # the catalogue lacks them
_RULED_OUT = 3.0  # a tension
_TOLD_APART = 4.0  # a difference of squared tensions
_CLEARLY = 2.0  # total errors
_ROUNDED = 1e-3  # how far a value that the user fixed may be from the exact one


def classify(result: Result, dim: int) -> Result:
    """Add eta, beta, gamma and delta where the fit gives them, and rank the classes."""
    classes = [k for k in classes_of(dim) if (k.c1 is None) == (result.model.law == "bkt")]
    if not classes or result.model.law in LAWS_WITHOUT_CLASSES:
        return replace(result, notes=(*result.notes, f"No class of dimension {dim} has this law."))
    roles = {
        label: identify_role(result.data, result.parameters, label, classes)
        for label in result.data.observables
    }
    named = {c2_name(result.data, label): role for label, role in roles.items() if role}
    telling = {name: role for name, role in named.items() if role.is_telling}
    notes = [
        f"For eta and the classes, {label or 'A'} is read as {role.title}: c2 = {role.formula}."
        for label, role in roles.items()
        if role and role.is_telling
    ]
    if result.data.scans_h and "ch" in result.parameters and "ch" not in result.undetermined:
        name, doubt = result.data.provenance.h_name, _doubt_field(result, dim, classes)
        if doubt:
            notes.append(f"{name} is not read as {FIELD.title}, since {doubt}.")
        else:
            telling["ch"] = FIELD
            notes.append(f"For eta, delta and the classes, {name} is read as {FIELD.title}.")
    if held := result.options.universality:
        fixed = [
            n for n, e in result.parameters.items() if e.fixed and n.startswith(("c1", "c2", "c3"))
        ]
        known = find_class(held, dim)
        is_its_omega = "c3" in fixed and result.parameters["c3"].value == known.omega
        cited = f"; omega is from {known.omega_source or known.source}" if is_its_omega else ""
        notes.append(f"Held, with the class {held}: {', '.join(fixed) or 'nothing'}{cited}.")
    learned = {n: e for n in ("c1", *telling) if (e := result.parameters.get(n)) and e.total}
    # An exponent with a prior of the user's would only hand that prior back as a class.
    priors = result.options.priors
    learned = {n: e for n, e in learned.items() if not {n, n.partition("_")[0]} & priors.keys()}
    doubtful = any(isinstance(warning, NotConvergedWarning) for warning in result.warnings)
    if result.crossings and (doubtful or "c1" not in learned):
        learned["c1"] = result.crossings.parameters["c1"]
        reason = "the fit's has a prior" if "c1" in priors else "the fit's is held"
        reason = "the fit did not converge" if doubtful else reason
        notes.append(f"The classes are ranked by the c1 of the crossings, since {reason}.")
    matches = _ranked(result, classes, learned, telling)
    if not matches and not held:
        notes.append("No exponent was learned that tells universality classes apart.")
    names = [held] if held else [m.name for m in matches if m.compatible or m is matches[0]]
    likely = [known for known in classes if known.name in names]
    exponents = _valid_exponents(result, dim, telling, likely)
    if lost := [name for name in _exponents(result, dim, telling) if name not in exponents]:
        failing = ", ".join(known.name for known in likely if known.span or not known.has_eta)
        notes.append(f"Hyperscaling fails for {failing}, so this fit gives no {' or '.join(lost)}.")
    return replace(
        result,
        classes=matches,
        derived=result.derived | {name: drawn.estimate for name, drawn in exponents.items()},
        samples=result.samples | {n: torch.from_numpy(e.draws) for n, e in exponents.items()},
        notes=(*result.notes, *notes),
    )


def _doubt_field(result: Result, dim: int, classes: Sequence[UniversalityClass]) -> str:
    """Say why h cannot be the field that couples to the order parameter; empty if it can."""
    stem = vocabulary.stem(result.data.provenance.h_name).removeprefix("1/")
    if stem in vocabulary.TEMPERATURE | vocabulary.GROWS_WITH_SIZE:
        return "it is named as a temperature or a bond dimension"
    ch = result.parameters["ch"]
    reach = _CLEARLY * (ch.total or _ROUNDED)
    # Directed percolation's lies above D, because a field acts over time as well.
    beyond = [x[0] for known in classes if (x := FIELD.c2(known)) and x[0] > dim]
    is_known = reach < min(dim / 4, ch.value - dim) and any(
        abs(ch.value - x) < 1.5 * reach for x in beyond
    )
    if is_known or dim / 2 + reach < ch.value < dim - reach:
        return ""
    return "ch is not clearly between D/2 and D. At a quantum critical point, D is d + z"


def identify_role(
    data: ScalingData,
    estimates: Mapping[str, Estimate],
    label: str,
    classes: list[UniversalityClass],
) -> Role | None:
    """Tell from its name and its exponents what kind of observable one is, if that can be done."""
    c1, c2 = (estimates.get(name) for name in ("c1", c2_name(data, label)))
    if c2 is None or (c2.value == 0 if c2.fixed else not c2.total):
        return None

    def misfit(known: UniversalityClass) -> float:
        if c1 is None or known.c1 is None:
            return 0.0
        return (c1.value - known.c1[0]) ** 2 / ((c1.total or _ROUNDED) ** 2 + known.c1[1] ** 2)

    name = label or data.provenance.names[2]
    return role_of(name, Measured(c2.value, c2.total or _ROUNDED), classes, misfit)


def _ranked(
    result: Result,
    classes: list[UniversalityClass],
    learned: Mapping[str, Estimate],
    roles: Mapping[str, Role],
) -> tuple[ClassMatch, ...]:
    scored = []
    for known in classes:
        figures = {n: known.c1 if n == "c1" else roles[n].c2(known) for n in learned}
        if shared := {name: figure for name, figure in figures.items() if figure}:
            scored.append((_tension(result, learned, shared), known, shared))
    scored.sort(key=lambda entry: entry[0])
    least = scored[0][0] if scored else math.inf
    limit = max(_RULED_OUT, math.sqrt(least**2 + _TOLD_APART)) if least < _RULED_OUT else 0.0
    return tuple(
        ClassMatch(
            k.name,
            tension,
            tension < limit,
            {name: float(figure[0]) for name, figure in shared.items()},
            k.source,
            list_critical_values(k),
        )
        for tension, k, shared in scored
    )


def _tension(
    result: Result, learned: Mapping[str, Estimate], figures: Mapping[str, Figure]
) -> float:
    """Mahalanobis's distance, with the total errors and the correlations of the samples."""
    values, errors = np.transpose(list(figures.values()))
    scores = np.array([_drawn(result, name).scores for name in figures])
    scores[[learned[name] is not result.parameters[name] for name in figures]] = 0  # the crossings'
    correlation = scores @ scores.T / scores.shape[1]
    np.fill_diagonal(correlation, 1.0)
    totals = np.array([learned[name].total for name in figures])
    covariance = correlation * np.outer(totals, totals) + np.diag(errors**2)
    miss = np.array([learned[name].value for name in figures]) - values
    return math.sqrt(max(miss @ np.linalg.lstsq(covariance, miss, rcond=None)[0], 0.0))


def _drawn(result: Result, name: str) -> Drawn:
    return Drawn(result.parameters[name], result.samples[name].numpy())


def _exponents(result: Result, dim: int, roles: Mapping[str, Role]) -> dict[str, Drawn]:
    """Eta, beta, gamma and delta by hyperscaling, from the one of these exponents that is best."""

    def error(name: str) -> float:
        return (result.parameters[name].total or 0.0) / abs(roles[name].order)

    name = min(sorted(n for n, role in roles.items() if role.order), key=error, default=None)
    if name is None:
        return {}
    role, c2 = roles[name], _drawn(result, name)

    def order(c2: np.ndarray) -> np.ndarray:
        return (c2 - role.dim * dim) / role.order

    found = {"eta": derived(lambda c2: 2 - dim + 2 * order(c2), c2)}
    if "c1" in result.parameters:
        c1 = _drawn(result, "c1")
        found["beta"] = derived(lambda c2, c1: order(c2) / c1, c2, c1)
        found["gamma"] = derived(lambda c2, c1: (dim - 2 * order(c2)) / c1, c2, c1)
    if "ch" in roles:
        found["delta"] = derived(lambda c2: dim / order(c2) - 1, c2)
    return found


def _valid_exponents(
    result: Result, dim: int, roles: Mapping[str, Role], likely: Sequence[UniversalityClass]
) -> dict[str, Drawn]:
    """Those that hold in each likely class. Without hyperscaling, each needs its own observable."""
    if any(known.span for known in likely):
        direct = _exponents(result, dim, {n: r for n, r in roles.items() if not r.is_response})
        responses = {n: r for n, r in roles.items() if r.is_response and r is not FIELD}
        response = _exponents(result, dim, responses)
        found = {"eta": response.get("eta"), "beta": direct.get("beta")}
        found["gamma"] = response.get("gamma")
        order = next((name for name, role in roles.items() if role is ORDER), None)
        if order is not None and "ch" in roles:
            exponents = _drawn(result, "ch"), _drawn(result, order)
            found["delta"] = derived(lambda ch, c2: -ch / c2, *exponents)
    else:
        found = dict(_exponents(result, dim, roles))
    if not all(known.has_eta for known in likely):
        found["eta"] = None
    return {name: drawn for name, drawn in found.items() if drawn is not None}
