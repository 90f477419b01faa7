"""Observables: functions of means, written as formulas or in Python."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from torchscale.data.formulas import Formula, Lookup
from torchscale.errors import InputError, about, unknown_name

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
SETTINGS = ("L", "T", "V", "beta")


@dataclass(frozen=True)
class Means:
    """What an observable is a function of: ``mean("m^4")``, ``mean.L``, ``.T``, ``.V``, ``.beta``.

    Each is an array over the jackknife's samples and the temperatures, so use numpy's functions.
    """

    lookup: Lookup
    setting: Lookup
    sample_lookup: Lookup | None = None

    def __call__(self, expression: str) -> Any:
        """The mean of an expression in the columns."""
        return parsed(f"<{expression}>").evaluate(self.setting, self.lookup)

    def over_samples(self, expression: str) -> Any:
        """Average an expression over the disorder samples, as ``[expression]`` does."""
        return parsed(f"[{expression}]").evaluate(self.setting, None, self.sample_lookup)

    def __getattr__(self, name: str) -> Any:
        if name not in SETTINGS:
            raise AttributeError(unknown_name("setting", name, SETTINGS))
        return self.setting(name)


class FunctionOfMeans:
    """A named function of means.

    Attributes:
        formula: Its definition, for the user to read.
        moments: The expressions whose means it takes, in time or over samples.
        in_time: Those of them that stand outside any ``[ ]``.
        over_samples: Those of them that stand between ``[`` and ``]``.
        columns: The columns in those expressions.
        settings: Those of L, T, V and beta that it uses.
    """

    def __init__(self, name: str, definition: str | Callable[[Means], Any]) -> None:
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"{name!r} cannot name an observable; use letters, digits and _")
        if not isinstance(definition, str) and not callable(definition):
            raise InputError(f"observable {name!r} must be a formula or a function of the means")
        self.name = name
        self.formula = definition if isinstance(definition, str) else "a Python function"
        self.function = _of_formula(definition) if isinstance(definition, str) else definition
        self.in_time: list[str] = []
        self.over_samples: list[str] = []
        self.settings: list[str] = []
        with np.errstate(all="ignore"):  # a dry run shows what it asks for
            self.function(Means(*map(_recorder, (self.in_time, self.settings, self.over_samples))))
        self.moments = list(dict.fromkeys([*self.in_time, *self.over_samples]))
        columns = [name for text in self.in_time for name in _columns_in(text)]
        for name in (name for text in self.over_samples for name in _names_in_term(text)):
            (self.settings if name in SETTINGS else columns).append(name)
        self.columns = list(dict.fromkeys(columns))
        if not self.columns:
            raise InputError(f"observable {name!r} takes no mean of a column, such as <m^2>")


def parse_observables(given: Any) -> list[FunctionOfMeans]:
    """From names, ``NAME=FORMULA`` texts and mappings, alone, with commas or in a list."""
    definitions = list(_definitions(given))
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
    parsed(term).evaluate(_recorder([]), _recorder(means))
    return means


def _names_in_term(term: str) -> tuple[str, ...]:
    """List the columns and settings in what stands between ``[`` and ``]``."""
    for text in (term, *list_means(term)):
        if set(parsed(text).names) <= set(SETTINGS):
            raise InputError(f"the average of {text} names no column")
    for moment in list_means(term):
        _columns_in(moment)  # which refuses a mean inside a mean
    return parsed(term).names


def _definitions(given: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(given, Mapping):
        yield from given.items()
    elif isinstance(given, str):
        for text in filter(str.strip, given.split(",")):
            name, has_formula, formula = (part.strip() for part in text.partition("="))
            if not has_formula and name not in BUILT_IN:
                example = f"A={name}" if name[0] in "[<" else "u=1-<m^4>/(3*<m^2>^2)"
                own = f"; or give a formula a name, as in '{example}'"
                raise InputError(unknown_name("observable", name, BUILT_IN) + own)
            yield name, formula if has_formula else BUILT_IN[name]
    elif isinstance(given, Iterable):
        for item in given:
            yield from _definitions(item)
    else:
        yield getattr(given, "__name__", given), given


def _recorder(seen: list[str]) -> Callable[[str], np.ndarray]:
    def record(name: str) -> np.ndarray:
        if name not in seen:
            seen.append(name)
        return np.ones((1, 1))

    return record


def _of_formula(formula: str) -> Callable[[Means], Any]:
    def function(mean: Means) -> Any:
        def setting(name: str) -> Any:
            if name not in SETTINGS:
                raise InputError(
                    f"in {formula!r}, {name} is none of {', '.join(SETTINGS)}; write <{name}> "
                    f"for the mean of a column, or [{name}] for its average over samples"
                )
            return mean.setting(name)

        return parsed(formula).evaluate(setting, mean.lookup, mean.sample_lookup)

    return function


def _columns_in(moment: str) -> list[str]:
    columns: list[str] = []
    parsed(moment).evaluate(_recorder(columns))
    if not columns:
        raise InputError(f"the mean <{moment}> names no column")
    return columns


@lru_cache(maxsize=256)  # a moment is evaluated for every chunk of samples
def parsed(text: str) -> Formula:
    """The formula of an observable or of a moment."""
    with about(f"{text!r} is no formula like '{BUILT_IN['binder']}'"):
        return Formula.parse(text)
