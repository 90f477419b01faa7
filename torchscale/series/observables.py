"""This module defines observables, which are functions of means, as formulas or in Python.

In a formula, ``<x>`` is the average in time and ``[x]`` the average over disorder samples. What
stands between ``[`` and ``]`` is called a term, and may hold averages in time. To learn which means
an observable needs, it is run once with lookups that record what it asks for.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from torchscale.data.formulas import Formula, Lookup
from torchscale.errors import InputError, describe_unknown_name, prefix_errors

BUILT_IN = {
    "binder": "<m^4> / <m^2>^2",
    "m": "<|m|>",
    "m2": "<m^2>",
    "chi": "beta * V * (<m^2> - <|m|>^2)",
    "heat": "beta^2 * V * (<e^2> - <e>^2)",
    "xi": "sqrt(V * <m^2> / <sk> - 1) / (2 * L * sin(pi / L))",
    "e": "<e>",
}
# With disorder, a susceptibility is that of each sample, and a ratio is one of averages.
OVER_SAMPLES = {
    "binder": "[<m^4>] / [<m^2>]^2",
    "m": "[<|m|>]",
    "m2": "[<m^2>]",
    "chi": "beta * V * [<m^2> - <|m|>^2]",
    "heat": "beta^2 * V * [<e^2> - <e>^2]",
    "xi": "sqrt(V * [<m^2>] / [<sk>] - 1) / (2 * L * sin(pi / L))",
    "e": "[<e>]",
}
# A formula may use these names outside any average. V is the number of sites.
SETTINGS = ("L", "T", "V", "beta")


@dataclass(frozen=True)
class Means:
    """Means are the argument of an observable that is written in Python.

    ``mean("m^4")`` is the mean of an expression in the columns, and ``mean.L``, ``mean.T``,
    ``mean.V`` and ``mean.beta`` are the settings. A mean is an array over the jackknife's resamples
    and the temperatures, so use NumPy's functions on it.

    Attributes:
        lookup: The function that gives the average in time of an expression.
        setting: The function that gives the value of L, T, V or beta.
        sample_lookup: The function that gives the average of a term over disorder samples.
    """

    lookup: Lookup
    setting: Lookup
    sample_lookup: Lookup | None = None

    def __call__(self, expression: str) -> Any:
        """Return the mean of an expression in the columns, as ``<expression>`` does."""
        return parse_formula(f"<{expression}>").evaluate(self.setting, self.lookup)

    def over_samples(self, expression: str) -> Any:
        """Average an expression over the disorder samples, as ``[expression]`` does."""
        return parse_formula(f"[{expression}]").evaluate(self.setting, None, self.sample_lookup)

    def __getattr__(self, name: str) -> Any:
        if name not in SETTINGS:
            raise AttributeError(describe_unknown_name("setting", name, SETTINGS))
        return self.setting(name)


class FunctionOfMeans:
    """A FunctionOfMeans is a named observable, with a list of all that it needs.

    Attributes:
        name: Its label in the table.
        formula: Its definition, for the user to read.
        function: The function that computes it from ``Means``.
        moments: The expressions whose means it takes, in time or over samples.
        in_time: The moments that stand outside any ``[ ]``.
        over_samples: The moments that stand between ``[`` and ``]``.
        columns: The columns in the moments.
        settings: Which of L, T, V and beta it uses.
    """

    def __init__(self, name: str, definition: str | Callable[[Means], Any]) -> None:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"{name!r} cannot name an observable; use letters, digits and _")
        if not isinstance(definition, str) and not callable(definition):
            raise InputError(f"observable {name!r} must be a formula or a function of the means")
        self.name = name
        self.formula = definition if isinstance(definition, str) else "a Python function"
        self.function = _make_function(definition) if isinstance(definition, str) else definition
        self.in_time: list[str] = []
        self.over_samples: list[str] = []
        self.settings: list[str] = []
        # A dry run fills these three lists with what the function asks for.
        recorders = Means(
            _make_recorder(self.in_time),
            _make_recorder(self.settings),
            _make_recorder(self.over_samples),
        )
        with np.errstate(all="ignore"):
            self.function(recorders)
        self.moments = list(dict.fromkeys([*self.in_time, *self.over_samples]))
        columns = [column for moment in self.in_time for column in _list_columns(moment)]
        for term in self.over_samples:
            for variable in _list_names_in_term(term):
                if variable in SETTINGS:
                    self.settings.append(variable)
                else:
                    columns.append(variable)
        self.columns = list(dict.fromkeys(columns))
        if not self.columns:
            raise InputError(f"observable {name!r} takes no mean of a column, such as <m^2>")


def parse_observables(option: Any) -> list[FunctionOfMeans]:
    """Read the option ``observables``.

    It may hold names of built-in observables, ``NAME=FORMULA`` texts, mappings from names to
    definitions, and functions. Several go in a list, or in one text with commas.
    """
    definitions = list(_list_definitions(option))
    if not definitions:
        raise InputError(f"name at least one observable: {', '.join(BUILT_IN)}")
    named = dict(definitions)
    if twice := [name for name, definition in definitions if named[name] != definition]:
        raise InputError(f"observable {twice[0]!r} is defined twice")
    return [FunctionOfMeans(name, definition) for name, definition in named.items()]


def adapt_to_disorder(observable: FunctionOfMeans) -> FunctionOfMeans:
    """Give a built-in observable its definition for disorder samples. Any other stays as it is."""
    if observable.formula == BUILT_IN.get(observable.name):
        return FunctionOfMeans(observable.name, OVER_SAMPLES[observable.name])
    return observable


def list_means(term: str) -> list[str]:
    """List the expressions between ``<`` and ``>`` in what stands between ``[`` and ``]``."""
    means: list[str] = []
    parse_formula(term).evaluate(_make_recorder([]), _make_recorder(means))
    return means


def _list_names_in_term(term: str) -> tuple[str, ...]:
    """List the columns and settings in what stands between ``[`` and ``]``."""
    for text in (term, *list_means(term)):
        if set(parse_formula(text).names) <= set(SETTINGS):
            raise InputError(f"the average of {text} names no column")
    for moment in list_means(term):
        _list_columns(moment)  # This refuses a mean inside a mean.
    return parse_formula(term).names


def _list_definitions(option: Any) -> Iterable[tuple[str, Any]]:
    """Yield the name and the definition of each observable in the option ``observables``."""
    if isinstance(option, Mapping):
        yield from option.items()
    elif isinstance(option, str):
        for text in filter(str.strip, option.split(",")):
            name, has_formula, formula = (part.strip() for part in text.partition("="))
            if not has_formula and name not in BUILT_IN:
                example = f"A={name}" if name[0] in "[<" else "u=1-<m^4>/(3*<m^2>^2)"
                advice = f"; or give a formula a name, as in '{example}'"
                raise InputError(describe_unknown_name("observable", name, BUILT_IN) + advice)
            yield name, formula if has_formula else BUILT_IN[name]
    elif isinstance(option, Iterable):
        for item in option:
            yield from _list_definitions(item)
    else:
        yield getattr(option, "__name__", option), option


def _make_recorder(seen: list[str]) -> Callable[[str], np.ndarray]:
    """Make a lookup that adds each new name to ``seen``, and returns a placeholder value."""

    def record(name: str) -> np.ndarray:
        if name not in seen:
            seen.append(name)
        return np.ones((1, 1))

    return record


def _make_function(formula: str) -> Callable[[Means], Any]:
    """Make the function of ``Means`` that evaluates a formula."""

    def function(mean: Means) -> Any:
        def get_setting(name: str) -> Any:
            if name not in SETTINGS:
                raise InputError(
                    f"in {formula!r}, {name} is none of {', '.join(SETTINGS)}; write <{name}> "
                    f"for the mean of a column, or [{name}] for its average over samples"
                )
            return mean.setting(name)

        return parse_formula(formula).evaluate(get_setting, mean.lookup, mean.sample_lookup)

    return function


def _list_columns(moment: str) -> list[str]:
    """List the columns in what stands between ``<`` and ``>``. There must be at least one."""
    columns: list[str] = []
    parse_formula(moment).evaluate(_make_recorder(columns))
    if not columns:
        raise InputError(f"the mean <{moment}> names no column")
    return columns


@lru_cache(maxsize=256)  # A moment is evaluated anew for every chunk of samples.
def parse_formula(text: str) -> Formula:
    """Parse the formula of an observable or of a moment."""
    with prefix_errors(f"{text!r} is no formula like '{BUILT_IN['binder']}'"):
        return Formula.parse(text)
