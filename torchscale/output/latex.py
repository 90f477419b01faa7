"""This module writes the table of estimates for a paper, in LaTeX that needs no package."""

import re
import unicodedata

from torchscale.fitting.estimates import Estimate
from torchscale.output.symbols import write_greek, write_parameter_symbol
from torchscale.results import summary
from torchscale.results.notation import format_estimate, make_printable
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


def write_parameters_latex(result: Result) -> str:
    """Write a ``tabular`` of the law's parameters and the derived quantities, for ``\\input``."""
    value_title = summary.tabulate_estimates(result).header[1]
    rows = []
    for name, estimate in order_quantities(result).items():
        if is_physical(result, name):
            value = _write_value(estimate, is_undetermined(result, name))
            rows.append(f"{_write_name(result, name)} & {value} \\\\")
    remarks = [summary.write_headline(result), summary.describe_goodness(result)]
    remarks += [f"Warning: {warning.code}" for warning in result.warnings]
    lines = [
        *(f"% {_escape_text(remark)}" for remark in remarks),
        r"\begin{tabular}{ll}",
        r"\hline",
        f"parameter & {value_title} \\\\",
        r"\hline",
        *rows,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _write_name(result: Result, name: str) -> str:
    """Write a quantity's symbol with any labels, or its name as text if it has no symbol."""
    maths, label = write_parameter_symbol(result, name)
    if maths is None:
        return _escape_text(spell_name(result, name))
    return f"${maths}$" + (f" ({_escape_text(label)})" if label else "")


def _write_value(estimate: Estimate | None, undetermined: bool) -> str:
    """Write an estimate with its errors as maths, in which 1e-07 becomes a power of ten."""
    if estimate is None or undetermined:
        return summary.NOT_DETERMINED
    number = re.sub(
        r"e([-+]\d+)$", lambda e: rf" \times 10^{{{int(e[1])}}}", format_estimate(estimate)
    )
    return f"${number}$ (fixed)" if estimate.fixed else f"${number}$"


def _escape_text(text: str) -> str:
    """Make any text safe for pdfLaTeX."""
    return "".join(map(_escape_character, make_printable(unicodedata.normalize("NFC", text))))


def _escape_character(character: str) -> str:
    """Return the LaTeX for one character, or its code point if pdfLaTeX cannot set it."""
    if letter := write_greek(character):
        return f"${letter}$"
    # pdfLaTeX stops at a character beyond the Western letters.
    if character.isascii() or ("À" <= character <= "ÿ" and character not in "ÐÞðþ"):
        return _ESCAPES.get(character, character)
    return f"U+{ord(character):04X}"
