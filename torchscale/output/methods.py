"""This module writes a paragraph of methods for the user's paper.

The paragraph says only what this fit did. Each ``_describe`` function returns a list of sentences,
which is empty if it has nothing to say.
"""

import re

from torchscale.analysis.checks.finished_fit import join_with_and
from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.model.mapped_prior import RECIPROCAL, Conversion
from torchscale.output.observable_names import name_observable
from torchscale.output.symbols import write_greek
from torchscale.results import summary
from torchscale.results.assumption_records import ASSUMED
from torchscale.results.notation import with_errors
from torchscale.results.quantity_kinds import (
    find_system,
    has_nu,
    is_dimensionless,
    is_effective_omega,
    list_key_parameters,
    spell_name,
    split_off_observable,
    strip_labels,
)
from torchscale.results.result import Result
from torchscale.warnings import AssumptionRejectedWarning, UnstableWarning

CITATION = (
    'K. Harada, "Kernel method for corrections to scaling", Phys. Rev. E 92, 012106 (2015), '
    "doi:10.1103/PhysRevE.92.012106"
)
# The scaling form of each built-in law, with the names of the columns left open.
_FORMS = {
    "power": "{A} = L^c2 F[({T} - {T}_c) L^(1/nu)]",
    "log": "{A} = L^c2 (ln L)^c2_hat F[({T} - {T}_c) L^(1/nu) (ln L)^c1_hat]",
    "bkt": "{A} = L^c2 (ln L)^c2_hat F[L / xi], with xi = exp(b |{T} - {T}_c|^-sigma)",
    "dynamic": "{A} = L^c2 F[{T} / L^z]",
    "loss": "{A} = floor + L^-alpha F[{T} / L^z]",
    "distribution": "P = s^-tau F[s / L^D]",
    "offset": "{A} = F[({T} - {T}_c) L^(1/nu)] + offset(L), with a free offset for each size",
    "stiffness": "{A} = Kosterlitz's flow from the jump + F[({T} - {T}_c) l^2] / l^2, l ~ ln L",
}
# These patterns match the notes that ``measure`` leaves in its table.
_RUN_NOTE = r" samples.*, tau = ([\d.e+-]+)$"
_REWEIGHTING_NOTE = r"\breweighted to \d+ "


def write_methods_paragraph(result: Result) -> str:
    """Describe the data, the model, the assumptions, the errors, the answers and the software."""
    sentences = _describe_measurements(result)
    if result.growth:
        sentences += _describe_fit_against_size(result)
    else:
        sentences += _describe_collapse(result)
    sentences += _describe_rows(result)
    sentences += _describe_assumptions(result)
    sentences += _describe_errors(result)
    sentences += _describe_answers(result)
    sentences += _describe_software(result)
    return " ".join(sentences)


def _describe_software(result: Result) -> list[str]:
    versions = dict(result.versions)
    package = f"torchscale {versions.pop('torchscale', '')}".strip()
    libraries = ", ".join(f"{name} {version}" for name, version in versions.items())
    basis = "" if result.growth else f", which implements the method of {CITATION}"
    return [f"The analysis used {package} (with {libraries}){basis}."]


def _name_observables(result: Result) -> str:
    """Name each observable, with its formula if ``measure`` noted one."""
    names = []
    for label in result.data.observables:
        name = name_observable(result, label)
        pattern = rf"(?:^|: )({re.escape(name)} = .*<.*)$"
        formulas = _search_notes(result, pattern)
        names.append(formulas[0][1] if formulas else name)
    return join_with_and(names)


def _search_notes(result: Result, pattern: str) -> list[re.Match[str]]:
    """Return the match of a pattern in each note on the table that has one."""
    matches = (re.search(pattern, note) for note in result.data.provenance.notes)
    return [match for match in matches if match]


def _describe_measurements(result: Result) -> list[str]:
    """Say how the table was made, if ``measure`` made it from time series."""
    sentences = []
    taus = [float(match[1]) for match in _search_notes(result, _RUN_NOTE)]
    if taus:
        sentences.append(
            "The errors of the measurements come from a jackknife that allows for autocorrelation; "
            f"the longest integrated autocorrelation time is {max(taus):.3g} samples."
        )
    if _search_notes(result, _REWEIGHTING_NOTE):
        t_name = result.data.provenance.names[1]
        sentences.append(f"The runs of each size were reweighted to neighbouring {t_name}.")
    return sentences


def _describe_collapse(result: Result) -> list[str]:
    """Say which scaling form was fitted, with which terms, and over which models."""
    model = result.model
    process = "a Gaussian process"
    if result.own_model:
        process = f"our own Gaussian process, {result.own_model}"
    terms = []
    if model.order:
        terms.append(summary.format_count(model.order, "term") + " of corrections to scaling")
    if model.field_order:
        terms.append(
            summary.format_count(model.field_order, "nonlinear term") + " in the scaling field"
        )
    subject = _name_observables(result)
    if len(result.data.observables) > 1:
        subject += " jointly"
    sentences = [
        f"We fitted {subject} to the finite-size scaling form {_write_form(result)}, taking for F "
        f"{process}, with {' and '.join(terms) or 'no corrections to scaling'}."
    ]
    if model.law == "loss":
        sentences.append(
            "The Gaussian process multiplied the two-term form a + b x^(-alpha/z), and each size "
            "had a learned scatter of its own, correlated along its training."
        )
    if any(frame.is_logged for frame in result.frames):
        sentences.append("The Gaussian process described the logarithm of a positive observable.")
    sentences += _describe_systems(result)
    bare = {strip_labels(result, name) for name in result.parameters}
    regular = {
        "g1": "a factor that is analytic in the field",
        "background": "a constant background",
    }
    if allowed := [text for name, text in regular.items() if name in bare]:
        sentences.append(f"The form also had {' and '.join(allowed)}.")
    members = summary.count_weighted_members(result)
    if members > 1:
        varied = "strength" if "c3" in result.options.fix else "exponent and the strength"
        sentences.append(
            f"We averaged over {members} priors on the {varied} of the corrections, weighted by "
            "their tempered evidence."
        )
    return sentences


def _write_form(result: Result) -> str:
    """Write the scaling form with the user's names, to follow the words "scaling form"."""
    if result.model.law not in _FORMS:
        return f"of our own law, {result.model.law}"
    labels, provenance = result.data.observables, result.data.provenance
    form = _add_second_variable(result, _FORMS[result.model.law])
    if all(is_dimensionless(result, label) for label in labels):
        form = form.replace("L^c2 ", "")
    A = name_observable(result, labels[0]) if len(labels) == 1 else "A"
    return form.format(A=A, T=provenance.names[1], h=_bracket(provenance.h_name))


def _bracket(name: str) -> str:
    """Put a formula such as 1/beta in brackets, so that it can be a factor."""
    return name if name.isidentifier() else f"({name})"


def _add_second_variable(result: Result, form: str) -> str:
    """Give F its argument in h, which takes the place of that in T if the table has one T."""
    if not result.data.scans_h:
        return form
    is_shifted = any(name.startswith("hc") and e.value for name, e in result.parameters.items())
    argument = "({h} - {h}_c) L^ch" if is_shifted else "{h} L^ch"
    if result.model.law == "log":
        argument += " (ln L)^ch_hat"
    before, inside, after = re.split(r"[\[\]]", form)
    inside = argument if result.frames[0].scans_only_h else f"{inside}, {argument}"
    return f"{before}[{inside}]{after}"


def _describe_systems(result: Result) -> list[str]:
    """Say what several systems shared, and how well they agree when each is fitted alone."""
    labels = result.data.systems
    if len(labels) == 1:
        return []
    shared = [n for n in list_key_parameters(result) if not find_system(result, n)]
    named = join_with_and([_name_quantity(result, name) for name in shared] or ["no free exponent"])
    sentences = [
        f"The {len(labels)} systems {join_with_and(labels)} shared {named}, and each had its own "
        "critical point, scaling field, scaling functions and amplitudes of the corrections."
    ]
    for name, tension in result.tension.items():
        sentences.append(
            f"Fitted alone, they gave values of {_name_quantity(result, name)} with a tension of "
            f"{tension:.1f} standard deviations."
        )
    return sentences


def _describe_fit_against_size(result: Result) -> list[str]:
    """Say which law was fitted to the peaks, or to the values at one T."""
    order = result.model.order
    series = f"{summary.format_count(order, 'power')} of L^-omega" if order else "no corrections"
    if result.options.peaks:
        return [
            f"We interpolated {_name_observables(result)} for each size on its own, and fitted the "
            "heights of the maxima to L^c2 (limit + ...) and their positions to "
            f"{_name_quantity(result, 'tc')} + L^(-1/nu) (b + ...), with {series}; the widths of "
            "the peaks gave the prior of 1/nu."
        ]
    return [
        f"We fitted {_name_observables(result)} at one {result.data.provenance.names[1]} to "
        f"{summary.write_form_against_size(result).replace('c3', 'omega')}, with {series}."
    ]


def _describe_rows(result: Result) -> list[str]:
    """Say which rows were fitted, how their errors were taken, and which cuts were tried."""
    data, used = result.data, result.used
    sizes, T = data.L[used].unique().tolist(), data.T[used]
    points = f"{len(T)} of the" if len(T) < len(data) else "all"
    window = ""
    if T.min() < T.max() and len(data.systems) == 1:
        window = f", and {data.provenance.names[1]} from {T.min():g} to {T.max():g}"
    if data.scans_h and len(data.systems) == 1 and (h := data.get_h(used)) is not None:
        window += f", and {data.provenance.h_name} from {h.min():g} to {h.max():g}"
    sentences = [
        f"The fit used {points} {len(data)} points, with {len(sizes)} sizes from L = {sizes[0]:g} "
        f"to {sizes[-1]:g}{window}."
    ]
    if data.blocks is not None:
        sentences.append("It used the covariance of the points.")
    elif len(data.observables) > 1:
        sentences.append("It took the observables to be independent.")
    if cuts := [refit.label for refit in summary.list_cuts(result)]:
        is_unstable = any(isinstance(warning, UnstableWarning) for warning in result.warnings)
        meaning = ""
        if any("|xh|" in cut for cut in cuts):
            meaning = ", where x and xh are the arguments of F"
        elif any("|x|" in cut for cut in cuts):
            meaning = ", where x is the argument of F"
        sentences.append(
            f"It was repeated under {summary.format_count(len(cuts), 'cut')} ({'; '.join(cuts)}"
            f"{meaning}), and the estimates were {'not ' if is_unstable else ''}stable."
        )
    return sentences


def _name_quantity(result: Result, name: str) -> str:
    """Give a quantity the name that a paper would, and one that no column has."""
    bare, label = split_off_observable(result, name)
    t_name = result.data.provenance.names[1]
    observable = name_observable(result, label or result.data.observables[0])
    is_ratio = is_dimensionless(result, label)
    usual = {"tc": f"{t_name}_c", CRITICAL_VALUE: f"{observable}*" if is_ratio else "F(0)"}
    usual["hc"] = f"{result.data.provenance.h_name}_c"
    if has_nu(result):
        usual["c1"] = "1/nu"
    if result.model.law != "log":
        usual["c3"] = "omega_eff" if is_effective_omega(result) else "omega"
    if write_greek(t_name) == r"\beta" or t_name.lower().startswith("beta"):
        usual["beta"] = "beta_m"
    if bare not in usual:
        return spell_name(result, name)
    if usual[bare].endswith("*"):  # Such a name already shows the observable.
        label = ""
    labels = ", ".join(filter(None, (label, find_system(result, name))))
    return f"{usual[bare]} ({labels})" if labels else usual[bare]


def _describe_assumptions(result: Result) -> list[str]:
    """Say what was held, which priors were given, and what was assumed of the corrections."""
    options = result.options
    sentences = []
    held = ", ".join(
        f"{_name_quantity(result, name)} = {value:.8g}" for name, value in options.fix.items()
    )
    if held:
        known = options.universality
        assumed = f"Assuming the universality class {known}, we" if known else "We"
        sentences.append(f"{assumed} held {held}.")
    for name, prior in options.priors.items():
        conversion, text = Conversion.read(str(prior))
        if name == "c1" and conversion == RECIPROCAL:
            sentences.append(f"The prior of nu was {text}.")
        else:
            sentences.append(f"The prior of {_name_quantity(result, name)} was {prior}.")
    if options.corrections != "any":
        sentences.append(f"We assumed that {ASSUMED[options.corrections]}.")
    elif result.against_omega and "c3" not in options.fix and "c3" not in options.priors:
        sentences.append("We assumed no value for the exponent omega of the corrections.")
    if any(isinstance(warning, AssumptionRejectedWarning) for warning in result.warnings):
        sentences.append("The data contradict what was assumed.")
    return sentences


def _describe_errors(result: Result) -> list[str]:
    if result.growth:
        source = "the exact posterior"
    elif sampling := result.sampling:
        sampler = (
            "the No-U-Turn sampler" if sampling.sampler == "nuts" else "Hamiltonian Monte Carlo"
        )
        source = f"{sampling.draws} posterior draws by {sampler}"
    else:
        source = "Laplace's approximation to the posterior"
    spread = ""
    if summary.has_systematic_errors(result):
        spread = ", and include the spread between models in quadrature"
    return [f"The errors are standard deviations from {source}{spread}."]


def _describe_answers(result: Result) -> list[str]:
    """State the estimates, the chi-square, and the limit of the crossings."""
    answers = {
        _name_quantity(result, name): value
        for name, value in summary.format_answers(result).items()
    }
    sentences = []
    if answers:
        sentences.append(f"We find {', '.join(f'{n} = {value}' for n, value in answers.items())}.")
    if "beta_m" in answers:
        sentences.append("Here beta_m is the exponent of the order parameter.")
    if any(name.startswith("omega_eff") for name in answers):
        sentences.append("The exponent omega_eff also stands for faster corrections.")
    if result.goodness.chi2 is not None:
        tested = summary.describe_chi_square(result.goodness).replace("chi2", "chi^2")
        sentences.append(f"The fit has {tested.replace(' degrees', ' effective degrees')}.")
    if result.crossings and result.agreement:
        tc, count = result.crossings.parameters["tc"], len(result.crossings.pairs)
        verdict = "in agreement" if result.agreement.agree else "but disagree with that fit"
        sentences.append(
            f"The crossings of {summary.format_count(count, 'pair')} of sizes extrapolate to "
            f"{_name_quantity(result, 'tc')} = {with_errors(tc.value, tc.total or 0.0)}, {verdict}."
        )
    return sentences
