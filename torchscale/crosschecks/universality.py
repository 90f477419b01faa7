"""This module compares the exponents of a fit with those of the known universality classes.

It first tells what kind of observable each c2 belongs to, which is its "role". It then ranks the
classes of the given dimension, and derives eta, beta, gamma and delta where the fit gives them.
"""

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
    find_class,
    guess_role,
    list_classes,
)
from torchscale.crosschecks.critical_values import list_critical_values
from torchscale.crosschecks.crossings import name_parameter
from torchscale.crosschecks.drawn import Drawn, derive
from torchscale.data.readers import vocabulary
from torchscale.data.scaling_data import ScalingData
from torchscale.fitting.estimates import Estimate
from torchscale.results.records import ClassMatch, Measured
from torchscale.results.result import Result
from torchscale.warnings import NotConvergedWarning

# The catalogue has no classes for these laws.
LAWS_WITHOUT_CLASSES = ("dynamic", "distribution", "stiffness", "loss")
# A class is ruled out from the tension _RULED_OUT. If the nearest class is allowed, the square of
# that tension must also exceed the nearest one's by _TOLD_APART.
_RULED_OUT, _TOLD_APART = 3.0, 4.0
_ROUNDED = 1e-3  # A value that the user has held may be this far from the exact one.
_CLEARLY = 2.0  # Ch lies clearly on one side of a bound if it is this many total errors away.
_MATCHING = 3.0  # Ch matches the value of a class if it is within this many total errors.
# Such a match counts only if _CLEARLY errors are less than this share of the dimension.
_WIDEST_TO_MATCH = 0.25


def classify(result: Result, dim: int) -> Result:
    """Add to a result the ranked classes, and eta, beta, gamma and delta where it gives them."""
    is_bkt = result.model.law == "bkt"
    classes = [known for known in list_classes(dim) if (known.c1 is None) == is_bkt]
    if not classes or result.model.law in LAWS_WITHOUT_CLASSES:
        return replace(result, notes=(*result.notes, f"No class of dimension {dim} has this law."))
    roles, notes = _assign_roles(result, dim, classes)
    held_class = result.options.universality
    if held_class:
        notes.append(_describe_held_class(result, held_class, dim))
    learned, on_ranking = _choose_exponents_to_compare(result, roles)
    notes += on_ranking
    matches = _rank_classes(result, classes, learned, roles)

    if held_class:
        likely_names = [held_class]
    elif matches:
        likely_names = [matches[0].name, *(match.name for match in matches if match.compatible)]
    else:
        likely_names = []
        notes.append("No exponent was learned that tells universality classes apart.")
    likely = [known for known in classes if known.name in likely_names]
    exponents = _derive_valid_exponents(result, dim, roles, likely)
    by_hyperscaling = _derive_by_hyperscaling(result, dim, roles)
    if lost := [name for name in by_hyperscaling if name not in exponents]:
        failing = ", ".join(known.name for known in likely if known.span or not known.has_eta)
        notes.append(f"Hyperscaling fails for {failing}, so this fit gives no {' or '.join(lost)}.")
    samples = {name: torch.from_numpy(drawn.draws) for name, drawn in exponents.items()}
    return replace(
        result,
        classes=matches,
        derived=result.derived | {name: drawn.estimate for name, drawn in exponents.items()},
        samples=result.samples | samples,
        notes=(*result.notes, *notes),
    )


def _assign_roles(
    result: Result, dim: int, classes: list[UniversalityClass]
) -> tuple[dict[str, Role], list[str]]:
    """Find the role of each c2 that differs between classes, and of ch.

    Returns:
        The roles by the names of those parameters, and notes on how each was read.
    """
    data = result.data
    roles, notes = {}, []
    for label in data.observables:
        role = identify_role(data, result.parameters, label, classes)
        if role is not None and role.depends_on_class:
            roles[name_parameter(data, label)] = role
            notes.append(
                f"For eta and the classes, {label or 'A'} is read as {role.title}: "
                f"c2 = {role.formula}."
            )
    if data.scans_h and "ch" in result.parameters and "ch" not in result.undetermined:
        name = data.provenance.h_name
        if doubt := _doubt_field(result, dim, classes):
            notes.append(f"{name} is not read as {FIELD.title}, since {doubt}.")
        else:
            roles["ch"] = FIELD
            notes.append(f"For eta, delta and the classes, {name} is read as {FIELD.title}.")
    return roles, notes


def _doubt_field(result: Result, dim: int, classes: Sequence[UniversalityClass]) -> str | None:
    """Say why h cannot be the field that couples to the order parameter; ``None`` if it can."""
    stem = vocabulary.stem(result.data.provenance.h_name).removeprefix("1/")
    if stem in vocabulary.TEMPERATURE | vocabulary.GROWS_WITH_SIZE:
        return "it is named as a temperature or a bond dimension"
    ch = result.parameters["ch"]
    error = ch.total or _ROUNDED
    margin = _CLEARLY * error
    if dim / 2 + margin < ch.value < dim - margin:
        return None
    # The ch of directed percolation lies above D, because its field acts over time as well.
    is_clearly_above = margin < ch.value - dim
    if is_clearly_above and margin < _WIDEST_TO_MATCH * dim:
        figures = [FIELD.compute_c2(known) for known in classes]
        above = [figure[0] for figure in figures if figure is not None and figure[0] > dim]
        if any(abs(ch.value - expected) < _MATCHING * error for expected in above):
            return None
    return "ch is not clearly between D/2 and D. At a quantum critical point, D is d + z"


def identify_role(
    data: ScalingData,
    estimates: Mapping[str, Estimate],
    label: str,
    classes: list[UniversalityClass],
) -> Role | None:
    """Tell what kind of observable one is, from its name and from the estimates of c1 and c2.

    The result is ``None`` if that cannot be told, or if c2 is held at zero or has no error.
    """
    c1, c2 = estimates.get("c1"), estimates.get(name_parameter(data, label))
    if c2 is None or (c2.fixed and c2.value == 0) or not (c2.fixed or c2.total):
        return None

    def measure_misfit_of_c1(known: UniversalityClass) -> float:
        if c1 is None or known.c1 is None:
            return 0.0
        expected, error = known.c1
        return (c1.value - expected) ** 2 / ((c1.total or _ROUNDED) ** 2 + error**2)

    name = label or data.provenance.names[2]
    return guess_role(name, Measured(c2.value, c2.total or _ROUNDED), classes, measure_misfit_of_c1)


def _describe_held_class(result: Result, class_name: str, dim: int) -> str:
    """Say which exponents were held with a class, and cite its omega if that is among them."""
    held = [
        name
        for name, estimate in result.parameters.items()
        if estimate.fixed and name.startswith(("c1", "c2", "c3"))
    ]
    known, cited = find_class(class_name, dim), ""
    if "c3" in held and result.parameters["c3"].value == known.omega:
        cited = f"; omega is from {known.omega_source or known.source}"
    return f"Held, with the class {class_name}: {', '.join(held) or 'nothing'}{cited}."


def _choose_exponents_to_compare(
    result: Result, roles: Mapping[str, Role]
) -> tuple[dict[str, Estimate], list[str]]:
    """Choose the estimates that the classes are ranked by: those that the data alone have given.

    If the fit has no such c1, that of the crossings is taken, and a note that says so is returned.
    """
    priors, learned = result.options.priors, {}
    for name in ("c1", *roles):
        estimate = result.parameters.get(name)
        # An exponent with a prior of the user's would only hand that prior back as a class.
        has_prior = name in priors or name.partition("_")[0] in priors
        if estimate is not None and estimate.total and not has_prior:
            learned[name] = estimate
    has_failed = any(isinstance(warning, NotConvergedWarning) for warning in result.warnings)
    if result.crossings is None or ("c1" in learned and not has_failed):
        return learned, []
    learned["c1"] = result.crossings.parameters["c1"]
    if has_failed:
        reason = "the fit did not converge"
    elif "c1" in priors:
        reason = "the fit's has a prior"
    else:
        reason = "the fit's is held"
    return learned, [f"The classes are ranked by the c1 of the crossings, since {reason}."]


def _rank_classes(
    result: Result,
    classes: list[UniversalityClass],
    learned: Mapping[str, Estimate],
    roles: Mapping[str, Role],
) -> tuple[ClassMatch, ...]:
    """Rank the classes that have any of the learned exponents, the nearest first."""
    scored = []
    for known in classes:
        figures = {}
        for name in learned:
            figure = known.c1 if name == "c1" else roles[name].compute_c2(known)
            if figure is not None:
                figures[name] = figure
        if figures:
            scored.append((_measure_distance(result, learned, figures), known, figures))
    scored.sort(key=lambda entry: entry[0])
    nearest = scored[0][0] if scored else math.inf
    limit = 0.0  # If even the nearest class is ruled out, none is compatible.
    if nearest < _RULED_OUT:
        limit = max(_RULED_OUT, math.sqrt(nearest**2 + _TOLD_APART))
    return tuple(
        ClassMatch(
            name=known.name,
            tension=tension,
            compatible=tension < limit,
            exponents={name: float(value) for name, (value, _) in figures.items()},
            source=known.source,
            critical_values=list_critical_values(known),
        )
        for tension, known, figures in scored
    )


def _measure_distance(
    result: Result, learned: Mapping[str, Estimate], figures: Mapping[str, Figure]
) -> float:
    """Return the Mahalanobis distance of the learned exponents from the figures of a class.

    It uses the total errors of the exponents, the correlations of their samples, and the published
    errors of the figures.
    """
    values, errors = np.transpose(list(figures.values()))
    scores = np.array([_get_drawn(result, name).scores for name in figures])
    for row, name in enumerate(figures):
        if learned[name] is not result.parameters[name]:
            scores[row] = 0  # The c1 of the crossings is taken to be independent of the fit.
    correlation = scores @ scores.T / scores.shape[1]
    np.fill_diagonal(correlation, 1.0)
    totals = np.array([learned[name].total for name in figures])
    covariance = correlation * np.outer(totals, totals) + np.diag(errors**2)
    miss = np.array([learned[name].value for name in figures]) - values
    return math.sqrt(max(miss @ np.linalg.lstsq(covariance, miss, rcond=None)[0], 0.0))


def _get_drawn(result: Result, name: str) -> Drawn:
    return Drawn(result.parameters[name], result.samples[name].numpy())


def _derive_by_hyperscaling(
    result: Result, dim: int, roles: Mapping[str, Role]
) -> dict[str, Drawn]:
    """Derive eta, beta, gamma and delta from the one exponent that gives beta/nu most precisely.

    Beta and gamma also need c1. Delta is given only if h is the field of the order parameter.
    """
    candidates = sorted(name for name, role in roles.items() if role.order)
    if not candidates:
        return {}

    def measure_error(name: str) -> float:
        return (result.parameters[name].total or 0.0) / abs(roles[name].order)

    best = min(candidates, key=measure_error)
    role, c2 = roles[best], _get_drawn(result, best)

    def to_beta_over_nu(c2: np.ndarray) -> np.ndarray:
        return (c2 - role.dim * dim) / role.order

    exponents = {"eta": derive(lambda c2: 2 - dim + 2 * to_beta_over_nu(c2), c2)}
    if "c1" in result.parameters:
        c1 = _get_drawn(result, "c1")
        exponents["beta"] = derive(lambda c2, c1: to_beta_over_nu(c2) / c1, c2, c1)
        exponents["gamma"] = derive(lambda c2, c1: (dim - 2 * to_beta_over_nu(c2)) / c1, c2, c1)
    if "ch" in roles:
        exponents["delta"] = derive(lambda c2: dim / to_beta_over_nu(c2) - 1, c2)
    return exponents


def _derive_valid_exponents(
    result: Result, dim: int, roles: Mapping[str, Role], likely: Sequence[UniversalityClass]
) -> dict[str, Drawn]:
    """Derive only those of eta, beta, gamma and delta whose formula holds in every likely class."""
    if any(known.span for known in likely):
        exponents = _derive_without_hyperscaling(result, dim, roles)
    else:
        exponents = _derive_by_hyperscaling(result, dim, roles)
    if not all(known.has_eta for known in likely):
        exponents.pop("eta", None)
    return exponents


def _derive_without_hyperscaling(
    result: Result, dim: int, roles: Mapping[str, Role]
) -> dict[str, Drawn]:
    """Derive each exponent from the observable that defines it.

    Eta and gamma then need a susceptibility, beta needs the order parameter or one of its moments,
    and delta needs both the order parameter and its field.
    """
    moments = {name: role for name, role in roles.items() if not role.is_response}
    responses = {
        name: role for name, role in roles.items() if role.is_response and role is not FIELD
    }
    of_moments = _derive_by_hyperscaling(result, dim, moments)
    of_responses = _derive_by_hyperscaling(result, dim, responses)
    sources = {"eta": of_responses, "beta": of_moments, "gamma": of_responses}
    exponents = {name: source[name] for name, source in sources.items() if name in source}
    order_parameters = [name for name, role in roles.items() if role is ORDER]
    if order_parameters and "ch" in roles:
        ch, c2 = _get_drawn(result, "ch"), _get_drawn(result, order_parameters[0])
        exponents["delta"] = derive(lambda ch, c2: -ch / c2, ch, c2)
    return exponents
