"""Maths for columns and parameters, valid in LaTeX and in matplotlib.

A user's name enters a formula only if it is made of harmless characters.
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
)
from torchscale.results.result import Result

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "upsilon|phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_DIFFERENCE, _H_DIFFERENCE = "({T} - {T}_c)", "({h} - {h}_c)"


def greek(text: str) -> str | None:
    """The command for a Greek letter, given as itself or by its name."""
    if len(text) == 1 and (name := unicodedata.name(text, "")).startswith("GREEK"):
        text = name.split()[-1].lower().replace("lamda", "lambda")
        text = text.capitalize() if "CAPITAL" in name else text
    return f"\\{text}" if _GREEK.fullmatch(text) else None


def symbol(name: str) -> str | None:
    """A name as maths, without dollar signs; ``None`` if it is too long or too odd for that."""
    if letter := greek(name):
        return letter
    if re.fullmatch("(1/)?[A-Za-z]", name):
        return name
    if (parts := re.fullmatch(r"([^\W\d_]+)_?([0-9]{1,2})", name)) and (stem := symbol(parts[1])):
        return f"{stem}_{{{parts[2]}}}"
    if re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,16}", name):
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    return None


def column_symbols(result: Result, observable: str | None = None) -> dict[str, str]:
    """The symbols of a result's L and T, and of its A or of one of its observables."""
    L, T, A = result.data.provenance.names
    if observable is None and len(result.data.observables) == 1:
        observable = result.data.observables[0]
    h_name = result.data.provenance.h_name
    if result.model.law == "loss":  # whose users write N and D, where a name is a whole word
        L, T = L if len(L) == 1 else "N", T if len(T) == 1 else "D"
    if observable is None:
        return symbols_of((L, T, A), h_name)
    symbols = symbols_of((L, T, name_observable(result, observable)), h_name)
    if symbols["A"] == r"{\xi}" and is_dimensionless(result, observable):
        symbols["A"] = rf"{{\xi/{symbols['L']}}}"
    return symbols


def symbols_of(names: tuple[str, str, str], h_name: str = "h") -> dict[str, str]:
    """The user's names for L, T, A and h where they can serve as symbols, else those letters."""
    symbols = {}
    for role, name in zip("LTAh", (*names, h_name), strict=True):
        text = symbol(name) or role
        # A word reads badly with an index or an exponent on it.
        symbols[role] = role if role != "A" and text.startswith(r"\mathrm") else text
    if h_name.startswith("1/") and (inverse := symbol(h_name[2:])) and "mathrm" not in inverse:
        symbols["h"] = f"{inverse}^{{-1}}"
    above, _, below = (symbol(term) for term in names[2].partition("/"))
    if above and below:  # as in xi/L
        symbols["A"] = f"{above}/{below}"
    return {role: f"{{{text}}}" for role, text in symbols.items()}


def parameter_symbol(result: Result, name: str) -> tuple[str | None, str]:
    """A quantity as maths, in the field's terms, and its labels in a joint fit."""
    bare, label = split_off_observable(result, name)
    observable = label or result.data.observables[0]
    letters = column_symbols(result, observable)
    special = {
        "tc": letters["T"] + "_c",
        "hc": letters["h"] + "_c",
        "ch": "c_h",
        "ch_hat": r"\hat{c}_h",
        "ch/c1": "c_h/c_1",
        "c2/ch": "c_2/c_h",
        "c2": c2_symbol(result, observable),
        "c2/c1": "c_2/c_1",
        "c2/z": "c_2/z",
        "c1_hat": r"\hat{c}_1",
        "c2_hat": r"\hat{c}_2",
        "beta": _beta_symbol(result),
        CRITICAL_VALUE: letters["A"] + "^*" if is_dimensionless(result, observable) else "F(0)",
    }
    if bare == CRITICAL_VALUE and is_dimensionless(result, observable) and symbol(observable):
        label = ""  # which the symbol already shows
    if has_nu(result):
        special["c1"] = r"1/\nu"
    if result.model.law != "log":
        special["c3"] = r"\omega_\mathrm{eff}" if is_effective_omega(result) else r"\omega"
    label = ", ".join(filter(None, (label, find_system(result, name))))
    return special.get(bare) or symbol(
        split_off_observable(result, spell_name(result, name))[0]
    ), label


def c2_symbol(result: Result, observable: str) -> str:
    """Write an observable's c2 as the exponent that it is, where that is known."""
    role, beta = find_role(result, observable), _beta_symbol(result)
    has_eta = result.options.dim is None or "eta" in result.derived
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


def _beta_symbol(result: Result) -> str:
    """The order parameter's exponent gets an index where beta is also the inverse temperature."""
    return r"\beta_m" if r"\beta" in column_symbols(result)["T"] else r"\beta"


def divide_by_size(result: Result, observable: str) -> str:
    """Write the factor L^-c2, to follow an observable's symbol."""
    size, power = column_symbols(result)["L"], c2_symbol(result, observable)
    return rf"\,{size}^{{{power[1:]}}}" if power[0] == "-" else rf"\,/\,{size}^{{{power}}}"


def x_label(result: Result) -> str:
    """The scaling variable. With nonlinear terms, the field u stands in the place of T - Tc."""
    if result.frames and result.frames[0].scans_only_h:
        return h_label(result)
    template = result.law.x_label
    if result.model.field_order and _DIFFERENCE in template:
        template = template.replace(_DIFFERENCE, "u") + r",  $u = {T} - {T}_c + \ldots$"
    if has_nu(result):
        template = template.replace("{L}^{{c_1}}", r"{L}^{{1/\nu}}")
    return _filled(template, column_symbols(result))


def h_label(result: Result) -> str:
    """The second scaling variable. With nonlinear terms, the field u_h stands in the place of h."""
    template, hc = result.law.h_label, result.parameters.get("hc")
    difference = "{h}" if hc is None or (hc.fixed and hc.value == 0) else "{h} - {h}_c"
    if result.model.field_order and _H_DIFFERENCE in template:
        factor = difference if difference == "{h}" else _H_DIFFERENCE
        template = template.replace(_H_DIFFERENCE, "u_h") + rf",  $u_h = {factor}\,(1 + \ldots)$"
    elif difference == "{h}":
        template = template.replace(_H_DIFFERENCE, difference)
    return _filled(template, column_symbols(result))


def y_label(result: Result, observable: str) -> str:
    """The scaled observable, without factors that are one. A tilde marks regular parts removed."""
    own = {}
    for name, estimate in result.parameters.items():
        bare, label = split_off_observable(result, name)
        if label in ("", observable) and not (estimate.fixed and estimate.value == 0):
            own[bare] = estimate
    template, symbols = result.law.y_label, column_symbols(result, observable)
    if "c2_hat" not in own:
        template = template.replace(r" (\ln {L})^{{\hat c_2}}", "")
        if "c2" not in own:
            template = template.replace(r"\,/\,{L}^{{c_2}}$", "$")
        elif find_role(result, observable):
            factor = divide_by_size(result, observable).replace("{", "{{").replace("}", "}}")
            template = template.replace(r"\,/\,{L}^{{c_2}}", factor)
    if own.keys() & {"background", "log_term", "g1"} and "offset" not in template:
        symbols["A"] = r"\tilde" + symbols["A"]
    return _filled(template, symbols)


def _filled(template: str, symbols: dict[str, str]) -> str:
    """A user's law may have plain TeX for its label, with braces that were not doubled."""
    if "{{" not in template:
        return re.sub(r"\{([LTAh])\}", lambda role: symbols[role[1]], template)
    try:
        return template.format(**symbols)
    except (KeyError, IndexError, ValueError):
        return template
