"""This module writes columns, parameters and axis labels as maths, for LaTeX and matplotlib.

A user's name enters a formula only if it is made of harmless characters. A law's axis labels are
templates for ``str.format``, in which {L}, {T}, {A} and {h} stand for the symbols of the columns.
"""

import re
import unicodedata

from torchscale.model.definition.terms import CRITICAL_VALUE
from torchscale.output.observable_names import find_role, name_observable
from torchscale.results.quantity_kinds import (
    find_system,
    has_nu,
    is_dimensionless,
    is_effective_omega,
    spell_name,
    split_off_observable,
    strip_labels,
)
from torchscale.results.result import Result

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "upsilon|phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_DIFFERENCE, _H_DIFFERENCE = "({T} - {T}_c)", "({h} - {h}_c)"
# In an axis label, this comes before the definition of a nonlinear scaling field.
_BEFORE_DEFINITION = ",  "


def write_greek(text: str) -> str | None:
    """Return the TeX command for a Greek letter or its name, and ``None`` for any other text."""
    unicode_name = unicodedata.name(text, "") if len(text) == 1 else ""
    if unicode_name.startswith("GREEK"):
        text = unicode_name.split()[-1].lower().replace("lamda", "lambda")  # Unicode spells it so.
        if "CAPITAL" in unicode_name:
            text = text.capitalize()
    return f"\\{text}" if _GREEK.fullmatch(text) else None


def write_symbol(name: str) -> str | None:
    """Write a name as maths without dollar signs, or return ``None`` if it is too long or odd."""
    if letter := write_greek(name):
        return letter
    if re.fullmatch("(1/)?[A-Za-z]", name):
        return name
    indexed = re.fullmatch(r"([^\W\d_]+)_?([0-9]{1,2})", name)  # Examples are m2 and chi_4.
    if indexed and (stem := write_symbol(indexed[1])):
        return f"{stem}_{{{indexed[2]}}}"
    if re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,16}", name):
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    return None


def choose_column_symbols(result: Result, observable: str | None = None) -> dict[str, str]:
    """Return the symbols of a result's columns, under the keys "L", "T", "A" and "h".

    The symbol of A is that of ``observable``, or of the only observable if none is named.
    """
    L, T, A = result.data.provenance.names
    if observable is None and len(result.data.observables) == 1:
        observable = result.data.observables[0]
    h_name = result.data.provenance.h_name
    if result.model.law == "loss":  # In that field, N and D stand for names that are whole words.
        L = L if len(L) == 1 else "N"
        T = T if len(T) == 1 else "D"
    if observable is None:
        return make_symbols((L, T, A), h_name)
    symbols = make_symbols((L, T, name_observable(result, observable)), h_name)
    if symbols["A"] == r"{\xi}" and is_dimensionless(result, observable):
        symbols["A"] = rf"{{\xi/{symbols['L']}}}"
    return symbols


def make_symbols(names: tuple[str, str, str], h_name: str = "h") -> dict[str, str]:
    """Make symbols of the user's names for L, T, A and h, under those letters as keys.

    Where a name cannot serve as a symbol, the letter does. Each symbol is in braces, so that it can
    take an index or an exponent.
    """
    symbols = {}
    for role, name in zip("LTAh", (*names, h_name), strict=True):
        text = write_symbol(name) or role
        # A word reads badly with an index or an exponent on it.
        symbols[role] = role if role != "A" and text.startswith(r"\mathrm") else text
    if h_name.startswith("1/"):
        inverse = write_symbol(h_name.removeprefix("1/"))
        if inverse and "mathrm" not in inverse:
            symbols["h"] = f"{inverse}^{{-1}}"
    numerator, _, denominator = names[2].partition("/")
    above, below = write_symbol(numerator), write_symbol(denominator)
    if above and below:  # The observable is a ratio, such as xi/L.
        symbols["A"] = f"{above}/{below}"
    return {role: f"{{{text}}}" for role, text in symbols.items()}


def write_parameter_symbol(result: Result, name: str) -> tuple[str | None, str]:
    """Return a quantity's usual symbol as maths, and the labels that it has in a joint fit.

    The symbol is ``None`` if the name cannot be written as maths.
    """
    bare, label = split_off_observable(result, name)
    observable = label or result.data.observables[0]
    letters = choose_column_symbols(result, observable)
    special = {
        "tc": letters["T"] + "_c",
        "hc": letters["h"] + "_c",
        "ch": "c_h",
        "ch_hat": r"\hat{c}_h",
        "ch/c1": "c_h/c_1",
        "c2/ch": "c_2/c_h",
        "c2": write_c2_symbol(result, observable),
        "c2/c1": "c_2/c_1",
        "c2/z": "c_2/z",
        "c1_hat": r"\hat{c}_1",
        "c2_hat": r"\hat{c}_2",
        "beta": _write_beta(result),
        CRITICAL_VALUE: letters["A"] + "^*" if is_dimensionless(result, observable) else "F(0)",
    }
    if bare == CRITICAL_VALUE and is_dimensionless(result, observable) and write_symbol(observable):
        label = ""  # The symbol already shows the observable.
    if has_nu(result):
        special["c1"] = r"1/\nu"
    if result.model.law != "log":
        special["c3"] = r"\omega_\mathrm{eff}" if is_effective_omega(result) else r"\omega"
    label = ", ".join(filter(None, (label, find_system(result, name))))
    if bare in special:
        return special[bare], label
    return write_symbol(strip_labels(result, spell_name(result, name))), label


def write_c2_symbol(result: Result, observable: str) -> str:
    """Write an observable's c2 as the exponent that it is, where that is known."""
    role, beta = find_role(result, observable), _write_beta(result)
    has_eta = result.options.dim is None or "eta" in result.derived
    # The keys are the formulas of the kinds of observable in ``crosschecks/catalogue.py``.
    by_formula = {
        "-beta/nu": rf"-{beta}/\nu",
        "-2 beta/nu": rf"-2{beta}/\nu",
        "gamma/nu": r"2-\eta" if has_eta else r"\gamma/\nu",
        "D - 2 beta/nu": rf"D-2{beta}/\nu",
        "D - beta/nu": rf"D-{beta}/\nu",
        "alpha/nu": r"\alpha/\nu",
        "-1": "-z",
    }
    return by_formula.get(role.formula if role else "", "c_{2}")


def _write_beta(result: Result) -> str:
    """Write the order parameter's exponent, with an index if beta is also the name of T."""
    return r"\beta_m" if r"\beta" in choose_column_symbols(result)["T"] else r"\beta"


def write_size_factor(result: Result, observable: str) -> str:
    """Write the factor L^-c2, to follow an observable's symbol."""
    size, power = choose_column_symbols(result)["L"], write_c2_symbol(result, observable)
    return rf"\,{size}^{{{power[1:]}}}" if power[0] == "-" else rf"\,/\,{size}^{{{power}}}"


def write_x_label(result: Result) -> str:
    """Write the scaling variable. With nonlinear terms, the field u takes the place of T - Tc."""
    if result.frames and result.frames[0].scans_only_h:
        return write_h_label(result)
    template = result.law.x_label
    if result.model.field_order and _DIFFERENCE in template:
        template = template.replace(_DIFFERENCE, "u")
        template += _BEFORE_DEFINITION + r"$u = {T} - {T}_c + \ldots$"
    if has_nu(result):
        template = template.replace("{L}^{{c_1}}", r"{L}^{{1/\nu}}")
    return _fill_template(template, choose_column_symbols(result))


def write_h_label(result: Result) -> str:
    """Write the second scaling variable. With nonlinear terms, the field u_h replaces h."""
    template = result.law.h_label
    hc = result.parameters.get("hc")
    is_hc_zero = hc is None or (hc.fixed and hc.value == 0)
    difference = "{h}" if is_hc_zero else _H_DIFFERENCE
    if result.model.field_order and _H_DIFFERENCE in template:
        template = template.replace(_H_DIFFERENCE, "u_h")
        template += _BEFORE_DEFINITION + rf"$u_h = {difference}\,(1 + \ldots)$"
    else:
        template = template.replace(_H_DIFFERENCE, difference)
    return _fill_template(template, choose_column_symbols(result))


def strip_definition(label: str) -> str:
    """Return the label of a scaling variable without the definition of its nonlinear field."""
    return label.partition(_BEFORE_DEFINITION)[0]


def write_y_label(result: Result, observable: str) -> str:
    """Write the scaled observable, without the factors that are one.

    A tilde on the observable says that regular parts, such as a background, were taken out.
    """
    nonzero = set()
    for name, estimate in result.parameters.items():
        bare, label = split_off_observable(result, name)
        if label in ("", observable) and not (estimate.fixed and estimate.value == 0):
            nonzero.add(bare)
    template, symbols = result.law.y_label, choose_column_symbols(result, observable)
    # These replacements edit the labels of the built-in laws, and leave most others as they are.
    if "c2_hat" not in nonzero:
        template = template.replace(r" (\ln {L})^{{\hat c_2}}", "")
        if "c2" not in nonzero:
            template = template.replace(r"\,/\,{L}^{{c_2}}$", "$")
        elif find_role(result, observable):
            factor = write_size_factor(result, observable).replace("{", "{{").replace("}", "}}")
            template = template.replace(r"\,/\,{L}^{{c_2}}", factor)
    if nonzero & {"background", "log_term", "g1"} and "offset" not in template:
        symbols["A"] = r"\tilde" + symbols["A"]
    return _fill_template(template, symbols)


def _fill_template(template: str, symbols: dict[str, str]) -> str:
    """Put the symbols of the columns into a law's label.

    A user's law may have plain TeX for its label, with braces that were not doubled.
    """
    if "{{" not in template:
        return re.sub(r"\{([LTAh])\}", lambda role: symbols[role[1]], template)
    try:
        return template.format(**symbols)
    except (KeyError, IndexError, ValueError):
        return template
