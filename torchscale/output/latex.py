"""The table of a paper, in LaTeX that needs no package."""

import re
import unicodedata

from torchscale.fitting.estimates import Estimate
from torchscale.output.symbols import greek, parameter_symbol
from torchscale.results import summary
from torchscale.results.notation import format_estimate, printable
from torchscale.results.quantity_kinds import (
    is_physical,
    is_undetermined,
    order_quantities,
    spell_name,
)
from torchscale.results.result import Result

_ESCAPES = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line's \\ these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
}


def parameters_latex(result: Result) -> str:
    """A ``tabular`` of the law's parameters and the derived quantities, for ``\\input``."""
    _, errors, *_ = summary.tabulate_estimates(result).header
    rows = [
        f"{_name(result, name)} & {_value(estimate, is_undetermined(result, name))} \\\\"
        for name, estimate in order_quantities(result).items()
        if is_physical(result, name)
    ]
    remarks = [summary.write_headline(result), summary.describe_goodness(result)]
    remarks += [f"Warning: {warning.code}" for warning in result.warnings]
    lines = [
        *(f"% {_as_text(remark)}" for remark in remarks),
        r"\begin{tabular}{ll}",
        r"\hline",
        f"parameter & {errors} \\\\",
        r"\hline",
        *rows,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _name(result: Result, name: str) -> str:
    maths, label = parameter_symbol(result, name)
    if maths is None:
        return _as_text(spell_name(result, name))
    return f"${maths}$" + (f" ({_as_text(label)})" if label else "")


def _value(estimate: Estimate | None, undetermined: bool) -> str:
    if estimate is None or undetermined:
        return summary.NOT_DETERMINED
    number = re.sub(
        r"e([-+]\d+)$", lambda e: rf" \times 10^{{{int(e[1])}}}", format_estimate(estimate)
    )
    return f"${number}$ (fixed)" if estimate.fixed else f"${number}$"


def _as_text(text: str) -> str:
    return "".join(map(_character, printable(unicodedata.normalize("NFC", text))))


def _character(character: str) -> str:
    if letter := greek(character):
        return f"${letter}$"
    # pdfLaTeX stops at a character beyond the Western letters.
    if character.isascii() or ("À" <= character <= "ÿ" and character not in "ÐÞðþ"):
        return _ESCAPES.get(character, character)
    return f"U+{ord(character):04X}"
