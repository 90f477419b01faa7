"""A paragraph of methods for the user's paper, which says only what this fit did."""

from torchscale.results import summary
from torchscale.results.notation import with_errors
from torchscale.results.result import Result

CITATION = (
    'K. Harada, "Kernel method for corrections to scaling", Phys. Rev. E 92, 012106 (2015), '
    "doi:10.1103/PhysRevE.92.012106"
)
_FORMS = {
    "power": "A = L^c2 F[(T - Tc) L^c1]",
    "log": "A = L^c2 (ln L)^c2_hat F[(T - Tc) L^c1 (ln L)^c1_hat]",
    "bkt": "A = L^c2 (ln L)^c2_hat F[L / xi], with xi = exp(b |T - Tc|^-sigma)",
    "dynamic": "A = L^c2 F[T / L^z]",
    "distribution": "P = s^-tau F[s / L^D]",
    "offset": "A = F[(T - Tc) L^c1] + offset(L), with a free offset for each size",
    "stiffness": "A = Kosterlitz's flow from the jump + F[(T - Tc) l^2] / l^2, with l ~ ln L",
}


def methods_paragraph(result: Result) -> str:
    """The model, the cuts, the errors, the checks, the versions and the citation."""
    model = _against_size(result) if result.growth else _collapse(result)
    sentences = [*model, *_rows(result), *_held(result), *_errors(result), *_found(result)]
    versions = dict(result.versions)
    own = f"torchscale {versions.pop('torchscale', '')}".strip()
    others = ", ".join(f"{name} {version}" for name, version in versions.items())
    basis = "" if result.growth else f", which implements the method of {CITATION}"
    return " ".join([*sentences, f"The analysis used {own} (with {others}){basis}."])


def _collapse(result: Result) -> list[str]:
    model, count = result.model, len(result.data.observables)
    form = _FORMS.get(model.law, f"of our own law, {model.law}")
    process = f"our own Gaussian process, {result.own_model}" if result.own_model else ""
    terms = [summary.counted(model.order, "term") + " of corrections to scaling"] * bool(
        model.order
    )
    if model.field_order:
        terms.append(summary.counted(model.field_order, "nonlinear term") + " in the scaling field")
    sentences = [
        f"We fitted {'the data' if count == 1 else f'{count} observables jointly'} to the "
        f"finite-size scaling form {form}, taking for F {process or 'a Gaussian process'}, with "
        f"{' and '.join(terms) or 'no corrections to scaling'}."
    ]
    if (members := sum(bool(score.weight) for score in result.models if score.member)) > 1:
        sentences.append(
            f"We averaged over {members} priors on the exponent and the strength of the "
            "corrections, weighted by their tempered evidence."
        )
    return sentences


def _against_size(result: Result) -> list[str]:
    order = result.model.order
    series = f"{summary.counted(order, 'power')} of L^-c3" if order else "no corrections"
    if result.options.peaks:
        return [
            "We interpolated each size on its own, and fitted the heights of the maxima to "
            f"L^c2 (a + ...) and their positions to Tc + L^-c1 (b + ...), with {series}; the "
            "widths of the peaks gave the prior of c1."
        ]
    return [f"We fitted the data at one T to A = L^c2 (a + ...), with {series}."]


def _rows(result: Result) -> list[str]:
    data, used = result.data, result.used
    sizes, T = data.L[used].unique().tolist(), data.T[used]
    points = f"{len(T)} of the" if len(T) < len(data) else "all"
    window = f", and {data.provenance.names[1]} from {T.min():g} to {T.max():g}"
    sentences = [
        f"The fit used {points} {len(data)} points, with {len(sizes)} sizes from L = {sizes[0]:g} "
        f"to {sizes[-1]:g}{window * bool(T.min() < T.max())}."
    ]
    if cuts := [refit.label for refit in result.stability if refit.kind in ("sizes", "window")]:
        sentences.append(
            f"It was repeated under {summary.counted(len(cuts), 'cut')} ({'; '.join(cuts)})."
        )
    return sentences


def _held(result: Result) -> list[str]:
    held = ", ".join(f"{name} = {value:.6g}" for name, value in result.options.fix.items())
    known = result.options.universality
    assumed = f"Assuming the universality class {known}, we" if known else "We"
    return [f"{assumed} held {held}."] * bool(held)


def _errors(result: Result) -> list[str]:
    if result.growth:
        source = "the exact posterior"
    elif sampling := result.sampling:
        sampler = (
            "the No-U-Turn sampler" if sampling.sampler == "nuts" else "Hamiltonian Monte Carlo"
        )
        source = f"{sampling.draws} posterior draws by {sampler}"
    else:
        source = "Laplace's approximation to the posterior"
    total = any(estimate.systematic is not None for estimate in result.parameters.values())
    spread = ", and include the spread between models in quadrature" * total
    return [f"The errors are standard deviations from {source}{spread}."]


def _found(result: Result) -> list[str]:
    answers = ", ".join(f"{name} = {value}" for name, value in summary.answers(result))
    sentences = [f"We find {answers}."] * bool(answers)
    if result.crossings and result.agreement:
        tc, count = result.crossings.parameters["tc"], len(result.crossings.pairs)
        verdict = "in agreement" if result.agreement.agree else "but disagree with that fit"
        sentences.append(
            f"The crossings of {summary.counted(count, 'pair')} of sizes extrapolate to "
            f"tc = {with_errors(tc.value, tc.total or 0.0)}, {verdict}."
        )
    return sentences
