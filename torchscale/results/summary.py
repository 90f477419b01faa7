"""What a result says, as cells of text. The terminal, the notebook and the report lay them out."""

import re

from torchscale.data.readers.vocabulary import is_temperature
from torchscale.fitting.estimates import Estimate
from torchscale.model.definition.naming import split_name
from torchscale.model.definition.terms import CRITICAL_VALUE, DRIFTS, FASTER_DRIFTS, H_WARPS
from torchscale.results.findings import Findings
from torchscale.results.notation import interval_notation, measured_notation, notation, with_errors
from torchscale.results.records import LEADING, Goodness, ModelScore
from torchscale.results.text_tables import Table

NOT_DETERMINED = "not determined"
_OF_THE_PROCESS = (
    *("noise", "amplitude", "lengthscale", "warp", "error_scale", "correlation"),
    *("lengthscale_h", *H_WARPS),
    *(
        "scatter_size",
        "scatter_run",
        "scatter_seed",
        "scatter_early",
        "scatter_decay",
        "scatter_delay",
    ),
    *("drift", "decay", "roughness", "roughness_decay", *DRIFTS, *FASTER_DRIFTS),
)
_MEANINGS = {
    "c1": "1/nu",
    "c2": "A ~ L^c2 at tc",
    "c3": "omega",
    "ch": "h ~ L^-ch",
    "ch/c1": "h ~ |t|^(ch/c1)",
    "c2/ch": "A ~ |h|^-(c2/ch) at tc",
    "delta": "m ~ |h|^(1/delta) at tc",
    "nu": "xi ~ |t|^-nu",
    "c2/c1": "A ~ |t|^-(c2/c1)",
    "eta": "G(r) ~ r^-(D - 2 + eta)",
    "beta": "m ~ |t|^beta",
    "gamma": "chi ~ |t|^-gamma",
    "critical_value": "A / L^c2 at tc and infinite size",
    "b": "xi ~ exp(b |t|^-sigma)",
    "c1_hat": "power of ln L in 1/nu",
    "ch_hat": "power of ln L in ch",
    "c2_hat": "power of ln L in A",
}
# Laws whose answers are just these, with their meanings. Their other parameters are nuisances.
_ANSWERS = {
    "dynamic": {
        "z": "T ~ L^z",
        "c2": "A ~ L^c2 at fixed T / L^z",
        "c2/z": "A ~ T^(c2/z) early",
        "background": "the constant under A",
    },
    "loss": {
        "floor": "the loss of an endless run of an infinite model",
        "alpha": "loss - floor ~ N^-alpha",
        "z": "D ~ N^z along the compute-optimal runs",
        "allocation": "the best N ~ (N D)^allocation",
        "beta": "alpha/z: loss - floor ~ D^-beta",
    },
    "distribution": {"tau": "P ~ s^-tau", "D": "cut-off ~ L^D"},
    "offset": {
        **{name: _MEANINGS.get(name, "") for name in ("tc", "hc", "c1", "nu", "ch")},
        "log_term": "A ~ log_term ln L at tc",
    },
    "stiffness": {"tc": "", "jump": "height of the jump, over the temperature"},
}
_AGAINST_SIZE = {
    "power": {
        "a": "A / L^c2 at infinite size",
        "amplitude": "A / L^c2 = limit + amplitude L^-c3",
    },
    "offset": {
        "log_term": "A ~ log_term ln L",
        "intercept": "A - log_term ln L at infinite size",
        "amplitude": "the coefficient of L^-c3",
    },
}
_OF_REGULAR_PARTS = r"a|[bg]\d+|ht|background|log_term"


def bare_name(result: Findings, name: str) -> tuple[str, str]:
    """A quantity's name without any label, and its observable's label: ("c2/c1", "chi")."""
    bare, labels = split_name(name, result.data.parts)
    return bare, labels.observable


def find_system(result: Findings, name: str) -> str:
    """Give the label of the system that a quantity belongs to; empty if all share it."""
    return split_name(name, result.data.parts)[1].system


def has_nu(result: Findings) -> bool:
    """Say whether c1 is 1/nu in this law."""
    return any(bare_name(result, name)[0] == "nu" for name in result.derived)


def printed_name(result: Findings, name: str) -> str:
    """Give the name under which a quantity is shown. The key ``a`` has a meaning in each fit."""
    if bare_name(result, name)[0] != "a":
        return name
    return ("limit" if result.growth else "correction_factor") + name.removeprefix("a")


def is_undetermined(result: Findings, name: str) -> bool:
    """Say whether a quantity is not to be quoted. An amplitude means nothing without its c3."""
    if result.growth and bare_name(result, name)[0] == "amplitude":
        name = "c3" + name.removeprefix("amplitude")
    of_h = [term for term in name.split("/") if term.startswith("ch")]  # a ratio is as open as ch
    return any(each in result.undetermined for each in (name, *of_h))


def is_effective_omega(result: Findings) -> bool:
    """Say whether c3 also stands for faster corrections, and so need not be the true omega."""
    c3 = next((e for n, e in result.parameters.items() if bare_name(result, n)[0] == "c3"), None)
    has_faster = any(name.startswith(tuple(FASTER_DRIFTS)) for name in result.parameters)
    return not (has_faster or (c3 is not None and c3.fixed))


def quantities(result: Findings) -> dict[str, Estimate | None]:
    """Everything to list: the exponents, what follows from them, the law's other terms, the rest.

    A parameter that the chosen model leaves out, because the data do not determine it, is ``None``.
    """
    leading = {n: e for n, e in result.parameters.items() if bare_name(result, n)[0] in LEADING}
    absent = dict.fromkeys(name for name in result.undetermined if name not in result.parameters)
    physical = {n: e for n, e in result.parameters.items() if is_physical(result, n)}
    derived = dict(result.derived)
    if result.growth:  # where two derived names repeat the parameter a
        repeats = ("limit", CRITICAL_VALUE)
        derived = {n: e for n, e in derived.items() if bare_name(result, n)[0] not in repeats}
        return {**leading, **physical, **derived, **result.parameters}
    return {**leading, **absent, **derived, **physical, **result.parameters}


def key_quantities(result: Findings) -> list[str]:
    """The critical point and the exponents that were learned, and determined."""
    return [
        name
        for name, estimate in result.parameters.items()
        if _is_answer(result, name) and not (estimate.fixed or name in result.undetermined)
    ]


def answers(result: Findings) -> dict[str, str]:
    """The numbers to publish, by their names in the result, each with its total error."""
    listed = quantities(result)
    derived = [
        name
        for name, estimate in result.derived.items()
        if name in listed
        and estimate.total
        and not bare_name(result, name)[0].endswith(("/c1", "/ch"))
    ]
    estimates = result.parameters | result.derived
    names = key_quantities(result)
    names += [n for n in derived if _is_answer(result, n) and not is_undetermined(result, n)]
    return {n: with_errors(estimates[n].value, estimates[n].total or 0.0) for n in names}


def _is_answer(result: Findings, name: str) -> bool:
    bare = bare_name(result, name)[0]
    if result.growth:
        return True
    if result.model.law in _ANSWERS:
        return bare in _ANSWERS[result.model.law]
    return is_physical(result, name) and not re.fullmatch(_OF_REGULAR_PARTS, bare)


def is_physical(result: Findings, name: str) -> bool:
    """Whether a quantity belongs to the law, as against the Gaussian process."""
    if result.growth:  # which has no Gaussian process
        return True
    bare = bare_name(result, name)[0]
    known = bare in _OF_THE_PROCESS or bare.rstrip("0123456789") in _OF_THE_PROCESS
    return not (known or "." in bare)  # a path, within a user's own model


def headline(result: Findings) -> str:
    """The model and the rows, in a line."""
    data, used = result.data, int(result.used.sum())
    sizes = data.L[result.used].unique().tolist()
    points = f"{used} points" if used == len(data) else f"{used} of {len(data)} points"
    joint = f", {len(data.observables)} observables" if len(data.observables) > 1 else ""
    joint += f", {len(data.systems)} systems" if len(data.systems) > 1 else ""
    recipe = ", the paper's recipe" if result.options.paper else ""
    members = sum(bool(score.weight) for score in result.models if score.member)
    model = f"a pool of {members} models" if members > 1 else result.own_model or result.model
    kind = f"Law {result.model.law}, {model}{recipe}"
    if result.growth:
        kind = "Peaks against L" if result.options.peaks else "Against L alone"
        kind += f", A = {form_against_size(result)}"
    return f"{kind}: {points}, {len(sizes)} sizes from {sizes[0]:g} to {sizes[-1]:g}{joint}"


def form_against_size(result: Findings) -> str:
    """Write the law of a fit against L alone."""
    series = " + amplitude L^-c3 + ..." if result.model.order else ""
    if result.model.law == "offset":
        return f"log_term ln L + intercept{series}"
    return f"L^c2 (limit{series})" if series else "limit L^c2"


def _explain(result: Findings, name: str) -> str:
    """Say in a few words what a quantity means."""
    bare, label = bare_name(result, name)
    if bare in ("tc", "hc"):
        system, origin = find_system(result, name), result.data.provenance
        return f"critical {origin.names[1] if bare == 'tc' else origin.h_name}" + (
            f" of {system}" if system else ""
        )
    if bare == "ch" and is_temperature(result.data.provenance.h_name):
        return "z: the temperature ~ L^-z"
    if bare == "ch" and "delta" in result.derived:
        return "magnetic exponent: h ~ L^-ch"
    if bare == "c3" and result.model.law != "log" and is_effective_omega(result):
        return "effective omega"
    if result.growth and bare == "c2":
        return "peak ~ L^c2" if result.options.peaks else "A ~ L^c2"
    if result.growth:
        meaning = (_MEANINGS | _AGAINST_SIZE[result.model.law]).get(bare, "")
    else:
        meaning = _ANSWERS.get(result.model.law, _MEANINGS).get(bare, "")
    if bare in ("a", "amplitude", CRITICAL_VALUE) and is_dimensionless(result, label):
        return meaning.replace(" / L^c2", "")
    return meaning


def is_dimensionless(result: Findings, label: str) -> bool:
    """Say whether an observable's c2 is held at 0."""
    c2 = result.parameters.get(f"c2_{label}", result.parameters.get("c2"))
    return c2 is not None and c2.fixed and c2.value == 0


def answers_table(result: Findings) -> Table:
    """The critical point and the exponents, each with its total error."""
    rows = []
    for name, estimate in quantities(result).items():
        if not _is_answer(result, name):
            continue
        if estimate is None or is_undetermined(result, name):
            cells = NOT_DETERMINED, ""
        elif _has_no_maximum(result) and not (estimate.fixed or result.options.paper):
            cells = f"{estimate.value:.4g}", "no proper maximum"
        elif estimate.total is not None:
            cells = with_errors(estimate.value, estimate.total), interval_notation(estimate)
        elif name in result.parameters:
            cells = notation(estimate), "fixed" if estimate.fixed else ""
        else:
            continue
        rows.append((printed_name(result, name), *cells, _explain(result, name)))
    return Table(("parameter", "value(total error)", "95% interval", "meaning"), rows)


def estimates_table(result: Findings) -> Table:
    """Every quantity with its errors, and with the sampler's diagnostics if it ran."""
    systematic = any(e.systematic is not None for e in result.parameters.values())
    diagnostics = ("ESS", "R-hat") if result.sampling else ()
    header = ("parameter", "value(sd)" + "(systematic)" * systematic, "95% interval", *diagnostics)
    rows = [
        (printed_name(result, name), *_cells(estimate, is_undetermined(result, name)))[
            : len(header)
        ]
        for name, estimate in quantities(result).items()
    ]
    return Table(header, rows)


def _cells(estimate: Estimate | None, undetermined: bool) -> tuple[str, ...]:
    if estimate is None:
        return NOT_DETERMINED, "", "", ""
    diagnostics = optional(estimate.ess, ".0f"), optional(estimate.r_hat, ".3f")
    if undetermined:
        return NOT_DETERMINED, "", *diagnostics
    if estimate.fixed:
        return notation(estimate), "fixed", "", ""
    return notation(estimate), interval_notation(estimate), *diagnostics


def models_table(result: Findings) -> Table:
    """The models, with log evidences counted from the leading one's."""
    chosen = next((score for score in result.models if score.chosen), None)
    origin = (chosen and chosen.log_evidence) or 0.0
    return Table(
        ("model", "log evidence", "weight", ""), [_score_cells(s, origin) for s in result.models]
    )


def _score_cells(score: ModelScore, origin: float) -> tuple[str, ...]:
    evidence = "" if score.log_evidence is None else f"{score.log_evidence - origin:+z.1f}"
    leading = "best" if score.member else "chosen"
    remarks = [leading] * score.chosen + ["not converged"] * (not score.converged)
    name = score.member or str(score.model)
    return name, evidence, optional(score.weight, ".2f"), ", ".join(remarks)


def growth_table(result: Findings) -> Table:
    """Each size of a fit against L alone, and the effective c2 between it and the size before."""
    L, T, A = result.data.provenance.names
    peaks, joint = bool(result.options.peaks), len(result.data.observables) > 1
    slope = "slope in ln L" if result.model.law == "offset" else "effective c2"
    header = (*["set"] * joint, L, *((f"peak's {T}", "height") if peaks else (A,)), slope)
    rows = []
    for own in result.growth:
        columns = [*[own.T] * peaks, own.A, (None, *own.effective)]
        for size, *found in zip(own.sizes, *columns, strict=True):
            rows.append((*[own.observable] * joint, f"{size:g}", *map(measured_notation, found)))
    return Table(header, rows)


def method_line(result: Findings) -> str:
    """Where the errors come from."""
    sampling = result.sampling
    if result.growth:
        line = "Errors: the exact posterior"
        if result.model.order:
            unknown = "" if "c3" in result.options.fix else "c3 and "
            line += f", over {unknown}the strength of the corrections"
    elif sampling is None:
        line = "Errors: Laplace's approximation at the MAP"
    else:
        sampler = "batched HMC" if sampling.sampler == "batched" else sampling.sampler.upper()
        line = (
            f"Errors: {sampler}, {counted(sampling.draws, 'draw')} in "
            f"{counted(sampling.markov_chains or sampling.real_chains, 'chain')}, "
            f"{counted(sampling.divergences, 'divergence')}"
        )
        if sampling.capped:
            line += f", {sampling.capped} cut short"
    if _has_no_maximum(result):
        line += ", but there is no proper maximum, so they mean nothing"
    if cuts := sum(refit.kind in ("sizes", "window") for refit in result.stability):
        line += f"; checked under {counted(cuts, 'cut')}"
    return line


def _has_no_maximum(result: Findings) -> bool:
    return any("no proper maximum" in warning.message for warning in result.warnings)


def goodness_line(result: Findings) -> str:
    """How well the model describes the rows."""
    goodness = result.goodness
    parts = [chi_square_in_words(goodness)] if goodness.chi2 is not None else []
    parts.append(f"leave-one-out rms {goodness.leave_one_out:.2f} (worst {goodness.worst:.1f})")
    if goodness.chi2 is None and goodness.scatter is not None:
        parts.append(f"scatter {goodness.scatter:.2f} of the errors")
    return f"Fit: {', '.join(parts)}, log likelihood {result.log_likelihood:.1f}"


def chi_square_in_words(fit: Goodness) -> str:
    """Write chi-square with its degrees of freedom and its p-value."""
    return f"chi2 = {fit.chi2:.1f} for {fit.dof:.1f} degrees of freedom (p = {fit.p_value:.2g})"


def optional(number: float | None, form: str) -> str:
    """A number in a format, or an empty cell."""
    return "" if number is None else format(number, form)


def counted(count: int, noun: str) -> str:
    """``1 chain``, ``2 chains``."""
    return f"{count} {noun}{'s' * (count != 1)}"
