"""This module settles an input that can be read in several ways, or tells the user how to.

A step of the reading that cannot decide raises ``UnclearError`` with some choices, each a set of
keywords for ``read``. ``settle_reading`` tries the whole reading with each. If exactly one gives a
consistent table and may be taken unasked, it is taken. Otherwise the error message offers the
choices that work as flags, so that no advice leads to another error.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from torchscale.data.readers.read_options import ReadOptions, as_flags
from torchscale.errors import InputError

_MOST_SHOWN = 4  # a message offers so many choices, and one more if the first gives h
_MOST_TRIES = 40  # one search tries so many readings in all
_MOST_FOLLOWED = 6  # so many choices are tried if a choice leads to a further question
_MOST_BLOCKS = 20  # no example of --block-sizes is given for more blocks
NO_SIZE = (
    "If L is no column, put it in the file name (L16.dat) or in a comment (# L = 16), or "
    "describe the paths with the option --name-pattern"
)
NO_CONTROL = "Name its column with the option --columns, or put T in the file name (L16_T2.2.dat)"
NO_FIXED_H = "a field or a temperature that is held at one value other than 0 does not scale"
Steps = list[dict[str, Any]]  # the keywords of a choice, and of the choices that must follow it
Outcome = TypeVar("Outcome")


class Choice(NamedTuple):
    """A Choice is one way to settle an unclear input.

    Attributes:
        keywords: The keywords to add to those of ``read``.
        purpose: Words that follow the flags in a message. Of choices with the same purpose, only
            the first that works is shown.
        may_win: Whether it is taken unasked if no other choice gives a consistent table.
        reasons: For each role that it gives, the reason to record if it is taken so.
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
    """Make the choice that gives some roles their columns, as in ``A=m,dA=dm``."""
    return Choice({"columns": text}, purpose)


def suggest_where(name: str, value: str) -> Choice:
    """Make the choice that keeps the rows in which a column has one value."""
    return Choice({"where": f"{name}={value}"}, "to choose one")


def suggest_block_sizes(count: int) -> list[Choice]:
    """Offer made-up sizes for some blocks to show the form, unless there is one block or many."""
    if not 1 < count <= _MOST_BLOCKS:
        return []
    sizes = ",".join(str(8 * 2**block) for block in range(count))
    purpose = f"with the true sizes of the {count} blocks in place of these"
    return [Choice({"block_sizes": sizes}, purpose)]


def settle_reading(attempt: Callable[[ReadOptions], Outcome], options: ReadOptions) -> Outcome:
    """Return what ``attempt`` reads with the options, or with the one choice that settles them.

    Raises:
        InputError: If the input stays unclear. The message names the flags that settle it.
    """
    try:
        return attempt(options)
    except UnclearError as caught:
        error = caught
    # A reading with a second variable is offered, but is no rival of one that needs none.
    search = _Search(attempt, tries_h=False)
    working = search.find_working(error.choices, options)
    if len(working) == 1 and search.is_conclusive:
        choice, steps = working[0]
        extended = options.extend(choice.keywords)
        if choice.may_win and len(steps) == 1 and extended:
            reason = (
                f"the only one of {len(error.choices)} candidates that gives a consistent table"
            )
            new_roles = [role for role in extended.columns if role not in options.columns]
            reasons = dict.fromkeys(new_roles, reason) | choice.reasons
            return attempt(replace(extended, reasons=reasons))
    if search.has_skipped_h:
        search = _Search(attempt, tries_h=True)
        working = search.find_working(error.choices, options)
    if working:
        raise InputError(f"{error}. Add {_describe_choices(working)}")
    sentences = [str(error), error.otherwise]
    if search.obstacle:
        sentences.append(f"The likeliest reading fails too: {search.obstacle}")
    raise InputError(". ".join(filter(None, sentences)))


def _describe_choices(working: list[tuple[Choice, Steps]]) -> str:
    """Return the flags and the purposes of the choices that work, with "or" between them."""
    texts = []
    for choice, steps in working:
        flags = _spell_flags(steps)
        # A comma must not touch a flag's value, which people will copy.
        texts.append(f"{flags} {choice.purpose}," if choice.purpose else flags)
    text = " or ".join(texts).removesuffix(",")
    if any(_gives_h(step) for _, steps in working for step in steps):
        text += f" (h is a second scaling variable; mind that {NO_FIXED_H})"
    return text


class _Search:
    """A _Search tries each choice, and follows it through the further choices that it leads to.

    Attributes:
        attempt: The function that reads the input with some options.
        tries_h: Whether choices that give a second variable are tried too.
        tries: The number of readings that were tried so far.
        obstacle: The message of the first error that offered no choices.
        is_conclusive: False once a choice was not tried, or failed for a mere fault like a typo.
        has_skipped_h: Whether a choice was passed over because it gives a second variable.
    """

    def __init__(self, attempt: Callable[[ReadOptions], object], tries_h: bool) -> None:
        self.attempt = attempt
        self.tries_h = tries_h
        self.tries = 0
        self.obstacle = ""
        self.is_conclusive = True
        self.has_skipped_h = False

    def find_working(
        self, choices: list[Choice], options: ReadOptions
    ) -> list[tuple[Choice, Steps]]:
        """Return the first few choices that lead to a table, each with all the steps it needs."""
        most = _MOST_SHOWN
        if choices and _gives_h(choices[0].keywords):
            most += 1  # the offer of h must not push out one of the usual choices
        working: list[tuple[Choice, Steps]] = []
        for choice in choices:
            if len(working) == most:
                break
            if choice.purpose and any(choice.purpose == shown.purpose for shown, _ in working):
                continue
            if steps := self._complete(choice.keywords, options):
                working.append((choice, steps))
        return working

    def _complete(self, keywords: dict[str, Any], options: ReadOptions) -> Steps:
        """Return the keywords with any more that reading needs, or [] if it fails regardless."""
        if _gives_h(keywords) and not self.tries_h:
            self.has_skipped_h = True
            return []
        if self.tries == _MOST_TRIES:
            self.is_conclusive = False
            return []
        extended = options.extend(keywords)
        if extended is None:
            return []
        self.tries += 1
        try:
            self.attempt(extended)
        except UnclearError as error:
            further_steps = self._follow(error.choices, extended)
            return [keywords, *further_steps] if further_steps else []
        except InputError as error:
            self.obstacle = self.obstacle or str(error)
            if not isinstance(error, InconsistentError):
                self.is_conclusive = False
            return []
        return [keywords]

    def _follow(self, choices: list[Choice], options: ReadOptions) -> Steps:
        """Return the steps of the first of some further choices that works, or [] if none does."""
        was_conclusive = self.is_conclusive
        steps: Steps = []
        for choice in choices[:_MOST_FOLLOWED]:
            if steps := self._complete(choice.keywords, options):
                break
        # A fault that is met this far on is no typo in the choice that led here.
        self.is_conclusive = was_conclusive and self.tries < _MOST_TRIES
        return steps


def _gives_h(keywords: dict[str, Any]) -> bool:
    """Return whether the keywords of a choice give a column the role h."""
    assignments = keywords.get("columns", "").split(",")
    return any(assignment.startswith("h=") for assignment in assignments)


def _spell_flags(steps: Steps) -> str:
    """Return the keywords of all steps as flags, with the values of one flag joined by commas."""
    merged: dict[str, Any] = {}
    for keywords in steps:
        for key, value in keywords.items():
            merged[key] = f"{merged[key]},{value}" if key in merged else value
    return as_flags(merged)
