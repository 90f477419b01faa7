"""The one grammar of formulas: ``m4/m2^2``, ``<m^2> - <|m|>^2``, ``[<q^2>]``.

They are never run as code.
"""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchscale.errors import InputError, unknown_name

NAME = r"[^\W\d]\w*(?:\.\w+|\[\d+\])*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_SPELT = {"^": "**", "<": "mean(", ">": ")", "[": "over_samples(", "]": ")"}
_CLOSING = {"(": ")", "[": "]"}
_MISFIT = "its operators, operands and brackets do not fit together"
_STEP = 2.0**-100
Lookup = Callable[[str], Any]


def _power(base: Any, exponent: Any) -> Any:
    """NumPy squares quickly, but takes the general route to a fourth power."""
    return np.square(base * base) if np.ndim(exponent) == 0 and exponent == 4 else base**exponent


def _abs(x: Any) -> Any:
    """Unlike NumPy's, it keeps the imaginary part, which carries the slope."""
    return np.where(x.real < 0, -x, x) if np.iscomplexobj(x) else np.abs(x)


_FUNCTIONS = {"abs": _abs} | {
    name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tanh")
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: _power, ast.USub: np.negative, ast.UAdd: np.positive},
}


@dataclass(frozen=True)
class Formula:
    """Arithmetic on the quantities called ``names``; ``$3`` is the third column."""

    text: str
    names: tuple[str, ...]
    _tree: ast.expr = field(compare=False, repr=False)

    @classmethod
    def parse(cls, text: str, known: Collection[str] = ()) -> "Formula":
        """Parse a formula. Known names may hold any characters, as a column ``<m^2>`` does."""
        odd = [name for name in known if re.search(r"[^\W\d]", name) and not name.isidentifier()]
        literal = [rf"{re.escape(name)}(?![\w.])" for name in sorted(odd, key=len, reverse=True)]
        name = "|".join([*literal, rf"{NAME}(?![\w.]|\s*\()", r"\$[0-9]+"])
        token = rf"(?P<name>{name})|(?P<call>\w+(?=\s*\())|{_NUMBER}|\*\*|[-+*/^()<>|[\]]"
        token += r"|(?P<odd>\S)"
        names: dict[str, str] = {}
        words, awaited = ["("], []
        for match in re.finditer(token, text):
            word = match[0]
            if match["odd"]:
                raise InputError(f"{word!r} has no meaning in a formula")
            if match["call"] and word not in (*_FUNCTIONS, "mean", "over_samples"):
                raise InputError(unknown_name("function", word, _FUNCTIONS))
            if word in _CLOSING:
                awaited.append(_CLOSING[word])
            elif word in _CLOSING.values() and awaited and awaited.pop() != word:
                raise InputError(_MISFIT)
            if word == "pi" and word not in known:
                word = repr(np.pi)
            elif match["name"]:
                word = names.setdefault(word, f"x{len(names)}")
            elif word == "|":
                word = "abs(" if words[-1][-1] in "(+-*/" else ")"
            words.append(_SPELT.get(word, word))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SyntaxWarning)
                tree = ast.parse(" ".join(words[1:]), mode="eval").body
        except (SyntaxError, MemoryError, RecursionError):  # the last two refuse deep nesting
            raise InputError(_MISFIT) from None
        own = {stand_in: name for name, stand_in in names.items()}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = own.get(node.id, node.id)
        return cls(text, tuple(names), tree)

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
        """Tell whether one of these names stands in a denominator."""
        operations = (node for node in ast.walk(self._tree) if isinstance(node, ast.BinOp))
        below = (ast.walk(node.right) for node in operations if isinstance(node.op, ast.Div))
        return any(isinstance(n, ast.Name) and n.id in names for nodes in below for n in nodes)

    def error(self, values: Mapping[str, Any], errors: Mapping[str, Any]) -> np.ndarray:
        """To first order in independent errors. An imaginary step gives each slope to rounding."""
        moved = ({**values, name: values[name] + 1j * _STEP * errors[name]} for name in errors)
        return np.sqrt(sum((self.evaluate(own.__getitem__).imag / _STEP) ** 2 for own in moved))
