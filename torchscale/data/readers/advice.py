"""Rival readings. Each is tried: a lone consistent one is taken, and several become hints."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from torchscale.data.readers.read_options import ReadOptions, as_flags
from torchscale.errors import InputError

_MOST_SHOWN, _MOST_TRIES = 4, 40
NO_SIZE = (
    "If L is no column, put it in the file name (L16.dat) or in a comment (# L = 16), or "
    "describe the paths with the option --name-pattern"
)
NO_CONTROL = "Name its column with the option --columns, or put T in the file name (L16_T2.2.dat)"
NO_FIXED_H = "a field or a temperature that is held at one value other than 0 does not scale"
Steps = list[dict[str, Any]]
Found = TypeVar("Found")


class Choice(NamedTuple):
    """Keywords of ``read``, and what for. Of choices with one purpose, one is shown.

    One that ``may_win`` is taken if no other gives a consistent table. Its ``reasons`` may then
    say what each of its roles is.
    """

    keywords: dict[str, Any]
    purpose: str = ""
    may_win: bool = False
    reasons: dict[str, str] = {}


class NothingSelectedError(InputError):
    """No row of one table meets the conditions. Other tables may still have some."""


class NoColumnError(NothingSelectedError):
    """One table lacks the column of a condition, or holds no series."""


class InconsistentError(InputError):
    """A reading that is only being tried gives no table that could be fitted."""


class UnclearError(InputError):
    """The input has several readings, or none that the options allow.

    Attributes:
        choices: What may settle it, the likeliest first.
        otherwise: What to do if none of them does.
    """

    def __init__(self, cause: str, choices: Iterable[Choice] = (), otherwise: str = "") -> None:
        super().__init__(cause)
        self.choices, self.otherwise = list(choices), otherwise


def suggest_columns(text: str, purpose: str = "") -> Choice:
    """The choice of roles such as ``A=m,dA=dm``."""
    return Choice({"columns": text}, purpose)


def suggest_where(name: str, value: str) -> Choice:
    """The choice of the rows with a value."""
    return Choice({"where": f"{name}={value}"}, "to choose one")


def suggest_block_sizes(count: int) -> list[Choice]:
    """Sizes for some blocks, as an example of the form."""
    sizes = ",".join(str(8 * 2**i) for i in range(min(count, 20)))
    purpose = f"with the true sizes of the {count} blocks in place of these"
    return [Choice({"block_sizes": sizes}, purpose)] if 1 < count <= 20 else []


def settle_reading(attempt: Callable[[ReadOptions], Found], options: ReadOptions) -> Found:
    """The result of an attempt. If it stays unclear, the error names flags that settle it."""
    try:
        return attempt(options)
    except UnclearError as caught:
        error, search = caught, _Search(attempt, tries_h=False)
    working = search.working(error.choices, options)
    if len(working) == 1 and search.is_conclusive:
        choice, steps = working[0]
        if choice.may_win and len(steps) == 1 and (won := options.extend(choice.keywords)):
            reason = f"the only one of {len(error.choices)} that gives a consistent table"
            chosen = [role for role in won.columns if role not in options.columns]
            return attempt(replace(won, reasons=dict.fromkeys(chosen, reason) | choice.reasons))
    if search.has_skipped_h:  # which is offered, but is no rival of a reading that needs none
        search = _Search(attempt, tries_h=True)
        working = search.working(error.choices, options)
    if working:
        # A comma must not touch a flag's value, which people will copy.
        texts = (
            f"{_spelt(steps)} {c.purpose}," if c.purpose else _spelt(steps) for c, steps in working
        )
        message = f"{error}. Add {' or '.join(texts).removesuffix(',')}"
        if any(_gives_h(step) for _, steps in working for step in steps):
            message += f" (h is a second scaling variable; mind that {NO_FIXED_H})"
        raise InputError(message)
    obstacle = search.obstacle and f"The likeliest reading fails too: {search.obstacle}"
    raise InputError(". ".join(filter(None, (str(error), error.otherwise, obstacle))))


class _Search:
    """Follows each choice through the further choices that it leads to.

    Attributes:
        is_conclusive: False once a choice was not tried, or failed for a mere fault like a typo.
        has_skipped_h: Whether a choice was passed over because it gives a second variable.
    """

    def __init__(self, attempt: Callable[[ReadOptions], object], tries_h: bool) -> None:
        self.attempt, self.tries, self.obstacle, self.is_conclusive = attempt, 0, "", True
        self.tries_h, self.has_skipped_h = tries_h, False

    def working(self, choices: list[Choice], options: ReadOptions) -> list[tuple[Choice, Steps]]:
        found: list[tuple[Choice, Steps]] = []
        for choice in choices:
            is_new = not choice.purpose or all(choice.purpose != c.purpose for c, _ in found)
            is_wanted = is_new and len(found) < _MOST_SHOWN + _gives_h(choices[0].keywords)
            if is_wanted and (steps := self._completed(choice.keywords, options)):
                found.append((choice, steps))
        return found

    def _completed(self, keywords: dict[str, Any], options: ReadOptions) -> Steps:
        """The keywords and any more that reading needs; none if it fails whatever is added."""
        if _gives_h(keywords) and not self.tries_h:
            self.has_skipped_h = True
            return []
        extended = options.extend(keywords)
        self.is_conclusive &= self.tries < _MOST_TRIES
        if extended is None or self.tries == _MOST_TRIES:
            return []
        self.tries += 1
        try:
            self.attempt(extended)
        except UnclearError as error:
            is_conclusive = self.is_conclusive  # what goes wrong further on is no typo of this one
            further = (self._completed(choice.keywords, extended) for choice in error.choices[:6])
            more = next(filter(None, further), None)
            self.is_conclusive = is_conclusive and self.tries < _MOST_TRIES
            return [keywords, *more] if more else []
        except InputError as error:
            self.obstacle = self.obstacle or str(error)
            self.is_conclusive &= isinstance(error, InconsistentError)
            return []
        return [keywords]


def _gives_h(keywords: dict[str, Any]) -> bool:
    return ",h=" in f",{keywords.get('columns')}"


def _spelt(steps: Steps) -> str:
    merged: dict[str, Any] = {}
    for key, value in (item for step in steps for item in step.items()):
        merged[key] = f"{merged[key]},{value}" if key in merged else value
    return as_flags(merged)
