"""This module writes the main tables and lines of a result's summary, as plain text.

It leaves the layout to others: ``display`` arranges these pieces for a terminal or a notebook, and
``output/report.py`` for the report.
"""

from torchscale.fitting.estimates import Estimate
from torchscale.results.findings import Findings
from torchscale.results.notation import (
    format_estimate,
    format_interval,
    format_measured,
    with_errors,
)
from torchscale.results.quantity_kinds import (
    explain_quantity,
    is_answer,
    is_undetermined,
    list_key_parameters,
    order_quantities,
    spell_name,
    strip_labels,
)
from torchscale.results.records import Goodness, ModelScore, Refit
from torchscale.results.text_tables import Table

NOT_DETERMINED = "not determined"


def format_answers(result: Findings) -> dict[str, str]:
    """Write each number to publish with its total error. The keys are the names in the result."""
    names = list_key_parameters(result)
    listed = order_quantities(result)
    for name, estimate in result.derived.items():
        is_ratio = strip_labels(result, name).endswith(("/c1", "/ch"))
        if name not in listed or not estimate.total or is_ratio:
            continue
        if is_answer(result, name) and not is_undetermined(result, name):
            names.append(name)
    estimates = result.parameters | result.derived
    return {n: with_errors(estimates[n].value, estimates[n].total or 0.0) for n in names}


def write_headline(result: Findings) -> str:
    """Describe the model and the fitted rows in one line."""
    data = result.data
    used = int(result.used.sum())
    sizes = data.L[result.used].unique().tolist()
    facts = [
        f"{used} points" if used == len(data) else f"{used} of {len(data)} points",
        f"{len(sizes)} sizes from {sizes[0]:g} to {sizes[-1]:g}",
    ]
    if len(data.observables) > 1:
        facts.append(f"{len(data.observables)} observables")
    if len(data.systems) > 1:
        facts.append(f"{len(data.systems)} systems")
    return f"{_describe_model(result)}: {', '.join(facts)}"


def _describe_model(result: Findings) -> str:
    if result.growth:
        kind = "Peaks against L" if result.options.peaks else "Against L alone"
        return f"{kind}, A = {write_form_against_size(result)}"
    model = result.own_model or str(result.model)
    if (members := count_weighted_members(result)) > 1:
        model = f"a pool of {members} models"
    recipe = ", the paper's recipe" if result.options.paper else ""
    return f"Law {result.model.law}, {model}{recipe}"


def count_weighted_members(result: Findings) -> int:
    """Count the members of the default pool that have a share in the estimates."""
    return len([score for score in result.models if score.member and score.weight])


def list_cuts(result: Findings) -> list[Refit]:
    """Return the refits of the stability scan that dropped sizes or narrowed the window."""
    return [refit for refit in result.stability if refit.kind in ("sizes", "window")]


def write_form_against_size(result: Findings) -> str:
    """Write the law of a fit against L alone."""
    series = " + amplitude L^-c3 + ..." if result.model.order else ""
    if result.model.law == "offset":
        return f"log_term ln L + intercept{series}"
    return f"L^c2 (limit{series})" if series else "limit L^c2"


def tabulate_answers(result: Findings) -> Table:
    """List the critical point and the exponents, each with its total error and its meaning."""
    rows = []
    for name, estimate in order_quantities(result).items():
        if not is_answer(result, name):
            continue
        if estimate is None or is_undetermined(result, name):
            cells = NOT_DETERMINED, ""
        elif _has_no_maximum(result) and not (estimate.fixed or result.options.paper):
            cells = f"{estimate.value:.4g}", "no proper maximum"
        elif estimate.total is not None:
            cells = with_errors(estimate.value, estimate.total), format_interval(estimate)
        elif name in result.parameters:
            cells = format_estimate(estimate), "fixed" if estimate.fixed else ""
        else:
            continue
        rows.append((spell_name(result, name), *cells, explain_quantity(result, name)))
    return Table(("parameter", "value(total error)", "95% interval", "meaning"), rows)


def tabulate_estimates(result: Findings) -> Table:
    """List every quantity with its errors, and with the sampler's diagnostics if it ran."""
    value_title = "value(sd)(systematic)" if has_systematic_errors(result) else "value(sd)"
    header: tuple[str, ...] = ("parameter", value_title, "95% interval")
    if result.sampling:
        header += ("ESS", "R-hat")
    rows = []
    for name, estimate in order_quantities(result).items():
        cells = _format_estimate_cells(estimate, is_undetermined(result, name))
        row = (spell_name(result, name), *cells)
        rows.append(row[: len(header)])
    return Table(header, rows)


def has_systematic_errors(result: Findings) -> bool:
    """Return whether the errors of any parameter include a spread between models."""
    return any(estimate.systematic is not None for estimate in result.parameters.values())


def _format_estimate_cells(estimate: Estimate | None, undetermined: bool) -> tuple[str, ...]:
    """Return four cells: the value with its errors, the interval, the ESS and R-hat."""
    if estimate is None:
        return NOT_DETERMINED, "", "", ""
    diagnostics = format_optional(estimate.ess, ".0f"), format_optional(estimate.r_hat, ".3f")
    if undetermined:
        return NOT_DETERMINED, "", *diagnostics
    if estimate.fixed:
        return format_estimate(estimate), "fixed", "", ""
    return format_estimate(estimate), format_interval(estimate), *diagnostics


def tabulate_models(result: Findings) -> Table:
    """List the models, with their log evidences counted from that of the chosen one."""
    chosen = next((score for score in result.models if score.chosen), None)
    origin = 0.0
    if chosen is not None and chosen.log_evidence is not None:
        origin = chosen.log_evidence
    rows = [_format_score_cells(score, origin) for score in result.models]
    return Table(("model", "log evidence", "weight", ""), rows)


def _format_score_cells(score: ModelScore, origin: float) -> tuple[str, ...]:
    """Return a model's row of the table. Its log evidence is counted from ``origin``."""
    evidence = "" if score.log_evidence is None else f"{score.log_evidence - origin:+z.1f}"
    remarks = []
    if score.chosen:
        remarks.append("best" if score.member else "chosen")
    if not score.converged:
        remarks.append("not converged")
    name = score.member or str(score.model)
    return name, evidence, format_optional(score.weight, ".2f"), ", ".join(remarks)


def tabulate_growth(result: Findings) -> Table:
    """List each size of a fit against L alone, with the effective c2 from the size before it."""
    L, T, A = result.data.provenance.names
    is_joint = len(result.data.observables) > 1
    slope = "slope in ln L" if result.model.law == "offset" else "effective c2"
    header = (L, f"peak's {T}", "height", slope) if result.options.peaks else (L, A, slope)
    rows = []
    for growth in result.growth:
        slopes = (None, *growth.effective)  # The smallest size has no size before it.
        columns = (growth.T, growth.A, slopes) if result.options.peaks else (growth.A, slopes)
        for size, *numbers in zip(growth.sizes, *columns, strict=True):
            cells = (f"{size:g}", *map(format_measured, numbers))
            rows.append((growth.observable, *cells) if is_joint else cells)
    return Table(("set", *header) if is_joint else header, rows)


def describe_errors(result: Findings) -> str:
    """Say in one line where the errors come from."""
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
            f"Errors: {sampler}, {format_count(sampling.draws, 'draw')} in "
            f"{format_count(sampling.markov_chains or sampling.real_chains, 'chain')}, "
            f"{format_count(sampling.divergences, 'divergence')}"
        )
        if sampling.capped:
            line += f", {sampling.capped} cut short"
    if _has_no_maximum(result):
        line += ", but there is no proper maximum, so they mean nothing"
    if cuts := list_cuts(result):
        line += f"; checked under {format_count(len(cuts), 'cut')}"
    return line


def _has_no_maximum(result: Findings) -> bool:
    """Return whether a warning says that the optimiser found no proper maximum."""
    return any("no proper maximum" in warning.message for warning in result.warnings)


def describe_goodness(result: Findings) -> str:
    """Say in one line how well the model describes the fitted rows."""
    goodness = result.goodness
    parts = []
    if goodness.chi2 is not None:
        parts.append(describe_chi_square(goodness))
    parts.append(f"leave-one-out rms {goodness.leave_one_out:.2f} (worst {goodness.worst:.1f})")
    if goodness.chi2 is None and goodness.scatter is not None:
        parts.append(f"scatter {goodness.scatter:.2f} of the errors")
    return f"Fit: {', '.join(parts)}, log likelihood {result.log_likelihood:.1f}"


def describe_chi_square(fit: Goodness) -> str:
    """Write chi-square with its degrees of freedom and its p-value."""
    return f"chi2 = {fit.chi2:.1f} for {fit.dof:.1f} degrees of freedom (p = {fit.p_value:.2g})"


def format_optional(number: float | None, form: str) -> str:
    """Write a number in the format ``form``, or return an empty cell for ``None``."""
    return "" if number is None else format(number, form)


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun in the singular or plural, as in ``1 chain``, ``2 chains``."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
