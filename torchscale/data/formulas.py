"""This module parses and evaluates formulas such as ``m4/m2^2``, ``<m^2> - <|m|>^2``, ``[<q^2>]``.

``read`` and ``measure`` share this grammar. A formula is translated into Python's syntax and parsed
into a tree, but it is never run as code: only the operators and functions listed here are applied.
"""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchscale.errors import InputError, describe_unknown_name

NAME = r"[^\W\d]\w*(?:\.\w+|\[\d+\])*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_IN_PYTHON = {"^": "**", "<": "mean(", ">": ")", "[": "over_samples(", "]": ")"}
_CLOSING = {"(": ")", "[": "]"}
_MISFIT = "its operators, operands and brackets do not fit together"
_IMAGINARY_STEP = 2.0**-100
Lookup = Callable[[str], Any]


def _raise_to_power(base: Any, exponent: Any) -> Any:
    """Return ``base**exponent``. A fourth power is two squares, which NumPy takes much faster."""
    return np.square(base * base) if np.ndim(exponent) == 0 and exponent == 4 else base**exponent


def _take_abs(x: Any) -> Any:
    """Return |x|. Unlike NumPy's, it keeps the imaginary part, which carries the derivative."""
    return np.where(x.real < 0, -x, x) if np.iscomplexobj(x) else np.abs(x)


_FUNCTIONS = {"abs": _take_abs} | {
    name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tanh")
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: _raise_to_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


@dataclass(frozen=True)
class Formula:
    """A Formula is a parsed arithmetic expression of named quantities.

    Attributes:
        text: The formula as the user wrote it.
        names: The quantities that it uses. A name such as ``$3`` means the third column.
    """

    text: str
    names: tuple[str, ...]
    _tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def parse(cls, text: str, known: Collection[str] = ()) -> "Formula":
        """Parse a formula. ``known`` names may hold any characters, as a column ``<m^2>`` does."""
        python_text, stand_ins = _translate_to_python(text, known)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                tree = ast.parse(python_text, mode="eval").body
        except (SyntaxError, MemoryError, RecursionError):  # the last two refuse deep nesting
            raise InputError(_MISFIT) from None
        true_names = {stand_in: name for name, stand_in in stand_ins.items()}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = true_names.get(node.id, node.id)
        return cls(text, tuple(stand_ins), tree)

    def evaluate(
        self, value_of: Lookup, mean_of: Lookup | None = None, average_of: Lookup | None = None
    ) -> Any:
        """Evaluate the formula.

        Args:
            value_of: Gives the value of a name.
            mean_of: Gives the mean in time of a formula that stands between ``<`` and ``>``.
            average_of: Gives the average over samples of one between ``[`` and ``]``.
        """

        def walk(node: ast.expr) -> Any:
            match node:
                case ast.Constant(value=int() | float() as number):
                    return np.float64(number)
                case ast.Name(id=name):
                    return value_of(name)
                case ast.UnaryOp(op=op, operand=operand):
                    return _OPERATORS[type(op)](walk(operand))
                case ast.Call(ast.Name(id="mean"), [argument], []):
                    if mean_of is None:
                        raise InputError("means <x> are taken only by measure, and are not nested")
                    return mean_of(ast.unparse(argument))
                case ast.Call(ast.Name(id="over_samples"), [argument], []):
                    if average_of is None:
                        raise InputError(
                            "averages over samples, [x], are taken only by measure, and cannot "
                            "stand inside another average; group with ( )"
                        )
                    return average_of(ast.unparse(argument))
                case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                    return _FUNCTIONS[name](walk(argument))
                case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(left), walk(right))
            raise InputError(_MISFIT)

        with np.errstate(all="ignore"):
            return walk(self._tree)

    def divides_by(self, names: Collection[str]) -> bool:
        """Return whether one of these names stands in a denominator."""
        for node in ast.walk(self._tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
                denominator = ast.walk(node.right)
                if any(isinstance(item, ast.Name) and item.id in names for item in denominator):
                    return True
        return False

    def propagate_errors(self, values: Mapping[str, Any], errors: Mapping[str, Any]) -> np.ndarray:
        """Return the error of the formula, to first order in the independent errors of its inputs.

        Each derivative comes from a tiny imaginary step, which makes it exact but for rounding.
        """
        variance = 0
        for name, error in errors.items():
            stepped = {**values, name: values[name] + 1j * _IMAGINARY_STEP * error}
            variance = variance + (self.evaluate(stepped.__getitem__).imag / _IMAGINARY_STEP) ** 2
        return np.sqrt(variance)


def _translate_to_python(text: str, known: Collection[str]) -> tuple[str, dict[str, str]]:
    """Return a formula in Python's syntax, and the identifier that stands in for each name."""
    stand_ins: dict[str, str] = {}
    words: list[str] = []
    awaited_brackets = []
    for match in re.finditer(_make_token_pattern(known), text):
        word = match[0]
        if match["stray"]:
            raise InputError(f"{word!r} has no meaning in a formula")
        if match["call"] and word not in (*_FUNCTIONS, "mean", "over_samples"):
            raise InputError(describe_unknown_name("function", word, _FUNCTIONS))
        if word in _CLOSING:
            awaited_brackets.append(_CLOSING[word])
        elif word in _CLOSING.values() and awaited_brackets and awaited_brackets.pop() != word:
            raise InputError(_MISFIT)
        if word == "pi" and word not in known:
            word = repr(np.pi)
        elif match["name"]:
            word = stand_ins.setdefault(word, f"x{len(stand_ins)}")
        elif word == "|":
            expects_operand = not words or words[-1][-1] in "(+-*/"
            word = "abs(" if expects_operand else ")"
        words.append(_IN_PYTHON.get(word, word))
    return " ".join(words), stand_ins


def _make_token_pattern(known: Collection[str]) -> str:
    """Return a pattern that matches a name, a function, a number, a sign or a stray character."""
    unusual = [name for name in known if re.search(r"[^\W\d]", name) and not name.isidentifier()]
    unusual.sort(key=len, reverse=True)
    literal = [rf"{re.escape(name)}(?![\w.])" for name in unusual]
    name = "|".join([*literal, rf"{NAME}(?![\w.]|\s*\()", r"\$[0-9]+"])
    signs = r"\*\*|[-+*/^()<>|[\]]"
    return rf"(?P<name>{name})|(?P<call>\w+(?=\s*\())|{_NUMBER}|{signs}|(?P<stray>\S)"
