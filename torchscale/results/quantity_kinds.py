"""This module sorts the quantities of a result, and says what each one means.

A result has many parameters, and only a few are answers: the critical point, the exponents and
what follows from them. The law's other parameters are physical but seldom of interest, and the rest
belong to the Gaussian process. The summary, the figures and the report all ask here which is which.

In a joint fit a name may end in labels, as ``c2_chi`` does. Its bare name is then ``c2``.
"""

import re

from torchscale.data.readers.vocabulary import is_temperature
from torchscale.fitting.estimates import Estimate
from torchscale.model.definition.naming import split_name
from torchscale.model.definition.terms import CRITICAL_VALUE, DRIFTS, FASTER_DRIFTS, H_WARPS
from torchscale.results.findings import Findings
from torchscale.results.records import LEADING

# The law of a loss declares these itself, but they describe the scatter between its runs.
_SCATTER_PARAMETERS = (
    "scatter_size",
    "scatter_run",
    "scatter_seed",
    "scatter_early",
    "scatter_decay",
    "scatter_delay",
)
# The parameters of the Gaussian process and of the noise. A name may be followed by a number.
_PROCESS_PARAMETERS = (
    "noise",
    "error_scale",
    "correlation",
    "amplitude",
    "lengthscale",
    "lengthscale_h",
    "warp",
    "drift",
    "decay",
    "roughness",
    "roughness_decay",
    *H_WARPS,
    *DRIFTS,
    *FASTER_DRIFTS,
    *_SCATTER_PARAMETERS,
)
# The parameters of a law's regular parts, such as the nonlinear terms of its scaling field.
_REGULAR_PART_PATTERN = r"a|[bg]\d+|ht|background|log_term"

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
# These laws have only the answers that are listed here, with their meanings.
_ANSWERS_BY_LAW = {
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
# In a fit against L alone, these names have meanings of their own under each law.
_MEANINGS_AGAINST_SIZE = {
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


def split_off_observable(result: Findings, name: str) -> tuple[str, str]:
    """Return a quantity's bare name and its observable's label, such as ("c2/c1", "chi")."""
    bare, labels = split_name(name, result.data.parts)
    return bare, labels.observable


def strip_labels(result: Findings, name: str) -> str:
    """Return a quantity's bare name, without the labels of its observable and its system."""
    return split_name(name, result.data.parts)[0]


def find_system(result: Findings, name: str) -> str:
    """Return the label of the system that a quantity belongs to, or "" if all systems share it."""
    return split_name(name, result.data.parts)[1].system


def put_shared_first(result: Findings, names: list[str]) -> list[str]:
    """Sort some names so that what all systems share comes before what each has for itself."""
    return sorted(names, key=lambda name: find_system(result, name) != "")


def spell_name(result: Findings, name: str) -> str:
    """Return the name under which a quantity is shown.

    Only the key ``a`` is shown otherwise, since its meaning depends on the kind of fit.
    """
    if strip_labels(result, name) != "a":
        return name
    meaning = "limit" if result.growth else "correction_factor"
    return meaning + name.removeprefix("a")


def has_nu(result: Findings) -> bool:
    """Return whether c1 is 1/nu in the result's law."""
    return any(strip_labels(result, name) == "nu" for name in result.derived)


def is_dimensionless(result: Findings, label: str) -> bool:
    """Return whether the c2 of the observable with this label is held at 0."""
    c2 = result.parameters.get(f"c2_{label}", result.parameters.get("c2"))
    return c2 is not None and c2.fixed and c2.value == 0


def is_effective_omega(result: Findings) -> bool:
    """Return whether c3 also stands for faster corrections, and so need not be the true omega."""
    if any(name.startswith(tuple(FASTER_DRIFTS)) for name in result.parameters):
        return False
    for name, estimate in result.parameters.items():
        if strip_labels(result, name) == "c3":
            return not estimate.fixed
    return True


def is_undetermined(result: Findings, name: str) -> bool:
    """Return whether the data say too little about a quantity for it to be quoted."""
    if result.growth and strip_labels(result, name) == "amplitude":
        # The amplitude of a correction means nothing without its exponent.
        name = "c3" + name.removeprefix("amplitude")
    if name in result.undetermined:
        return True
    # A ratio with ch in it is as uncertain as ch is.
    return any(term.startswith("ch") and term in result.undetermined for term in name.split("/"))


def is_physical(result: Findings, name: str) -> bool:
    """Return whether a quantity belongs to the scaling law, and not to the Gaussian process."""
    if result.growth:  # A fit against L alone has no Gaussian process.
        return True
    bare = strip_labels(result, name)
    if "." in bare:  # This is the path of a parameter within a user's own model.
        return False
    return not (bare in _PROCESS_PARAMETERS or bare.rstrip("0123456789") in _PROCESS_PARAMETERS)


def is_answer(result: Findings, name: str) -> bool:
    """Return whether a quantity is one that a user fits for, and not a nuisance parameter."""
    if result.growth:
        return True
    bare = strip_labels(result, name)
    if result.model.law in _ANSWERS_BY_LAW:
        return bare in _ANSWERS_BY_LAW[result.model.law]
    return is_physical(result, name) and not re.fullmatch(_REGULAR_PART_PATTERN, bare)


def order_quantities(result: Findings) -> dict[str, Estimate | None]:
    """Return every quantity with its estimate, in the order in which tables list them.

    The critical point and the exponents come first, then what follows from them, the law's other
    parameters, and the rest. A parameter that the chosen model leaves out, because the data do not
    determine it, has ``None`` for its estimate.
    """
    parameters = result.parameters
    leading = {n: e for n, e in parameters.items() if strip_labels(result, n) in LEADING}
    physical = {n: e for n, e in parameters.items() if is_physical(result, n)}
    # In the merged dictionaries below, a name keeps the place where it first appears.
    if result.growth:
        names_of_a = ("limit", CRITICAL_VALUE)  # These derived names repeat the parameter a.
        derived = {
            n: e for n, e in result.derived.items() if strip_labels(result, n) not in names_of_a
        }
        return {**leading, **physical, **derived, **parameters}
    absent = dict.fromkeys(name for name in result.undetermined if name not in parameters)
    return {**leading, **absent, **result.derived, **physical, **parameters}


def list_key_parameters(result: Findings) -> list[str]:
    """Name the critical point and the exponents, as far as they were learned and determined."""
    return [
        name
        for name, estimate in result.parameters.items()
        if is_answer(result, name) and not (estimate.fixed or name in result.undetermined)
    ]


def explain_quantity(result: Findings, name: str) -> str:
    """Return the meaning of a quantity in a few words, or "" if none is known."""
    bare, label = split_off_observable(result, name)
    provenance = result.data.provenance
    if bare in ("tc", "hc"):
        variable = provenance.names[1] if bare == "tc" else provenance.h_name
        system = find_system(result, name)
        return f"critical {variable} of {system}" if system else f"critical {variable}"
    if bare == "ch" and is_temperature(provenance.h_name):
        return "z: the temperature ~ L^-z"
    if bare == "ch" and "delta" in result.derived:
        return "magnetic exponent: h ~ L^-ch"
    if bare == "c3" and result.model.law != "log" and is_effective_omega(result):
        return "effective omega"
    if result.growth and bare == "c2":
        return "peak ~ L^c2" if result.options.peaks else "A ~ L^c2"
    if result.growth:
        meanings = _MEANINGS | _MEANINGS_AGAINST_SIZE[result.model.law]
    else:
        meanings = _ANSWERS_BY_LAW.get(result.model.law, _MEANINGS)
    meaning = meanings.get(bare, "")
    if bare in ("a", "amplitude", CRITICAL_VALUE) and is_dimensionless(result, label):
        return meaning.replace(" / L^c2", "")
    return meaning
