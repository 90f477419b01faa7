"""This module checks that a finished table makes sense, however its roles were found.

It refuses a table in which a role has plainly gone to the wrong column: an A that only repeats T,
errors that dwarf A, or a T and an A that have changed places. A reading that ``advice`` is only
trying must pass stricter checks, so that no advice leads to nonsense.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from torchscale.data.readers import advice, training_runs, vocabulary
from torchscale.data.readers.curve_agreement import describe_inconsistency
from torchscale.data.readers.extract import Assignment, Extract
from torchscale.data.readers.joining import Reading
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.reshaping import MOST_QUANTITIES, differ_in_kind
from torchscale.data.readers.role_h import split_into_scans
from torchscale.data.rows import LABELS, Values, number_parts, number_rows, take_rows
from torchscale.warnings import ErrorsOverestimatedWarning

# Errors dwarf A if the typical one is so many times the range of A. Pure noise gives a quarter,
# and the spread of single samples, if it is taken for the error of their mean, about one.
_DWARFING = 5.0
_FEWEST_TO_REFUSE = 15  # fewer rows may span little of A by chance, and get only a warning
_FEWEST_IN_A_CURVE = 4
_ROUGH = 0.5  # this bounds von Neumann's ratio, which is 1 for noise and near 0 for a smooth curve
_DISTINCT = (("A", "L"), ("A", "T"), ("T", "L"))  # roles that must not repeat each other
_LEAST_FALL = 100.0  # a distribution falls by this factor from its smallest s to its largest
_ROUNDED_STEPS = 0.2  # printing may make even steps differ by this share of one
_RUNNING_TIME = re.compile(r"(?i)seconds|elapsed|(?:run|wall|cpu)[ _]?time")
_MOST_CURVES = 50  # further curves are not looked at


def check_sense(
    reading: Reading, extracts: Sequence[Extract], options: ReadOptions, user_options: ReadOptions
) -> None:
    """Refuse a table in which a role has plainly gone to the wrong column.

    Args:
        reading: The joined table. It may get a warning.
        extracts: The tables from which it was joined.
        options: The options with which it was read.
        user_options: The options as the user gave them. If ``options`` add a choice to them, the
            table must pass stricter checks too.
    """
    first = extracts[0]
    values, source, roles = reading.values, first.table.source, first.layout.roles
    if first.table.measured:
        return
    for role, other in _DISTINCT:
        is_guessed = role not in options.columns and other not in options.columns
        if role in roles and is_guessed and _repeats(values[role], values[other]):
            raise advice.UnclearError(
                f"{source}: {role} would be {roles[role].title}, which only repeats {other}",
                _suggest_instead(first, role),
                "Say which column is what with the option --columns",
            )

    if "dA" in roles:
        is_named = bool(roles["dA"].name) and "dA" not in options.columns
        follows_from_A = not roles["dA"].decision.value
        is_declared = is_named or "dA" in user_options.columns or follows_from_A
        _check_errors(reading, source, roles["dA"], is_declared)
    elif "dA" not in values and reading.covariance is None:
        _check_repeats(split_into_scans(values), source)

    are_axes_settled = (
        "T" in user_options.columns
        or "A" in user_options.columns
        or ("T" in options.columns and "A" in options.columns)
        or any(assignment.decision.reason == training_runs.BY_NAME for assignment in roles.values())
    )
    if "T" in roles and "A" in roles and not (are_axes_settled or reading.shortage or "h" in roles):
        _check_axes(values, source, roles)
    if "T" in roles and "T" not in options.columns and _is_running_time(values, roles["T"]):
        raise advice.UnclearError(
            f"{source}: found no column for T, and {roles['T'].title} is the time that a run took",
            [advice.suggest_columns("T=none", "if all rows are at one T")],
            advice.NO_CONTROL,
        )
    if options is not user_options:
        _check_suggestion(reading, extracts, options, user_options)


def _check_suggestion(
    reading: Reading, extracts: Sequence[Extract], options: ReadOptions, user_options: ReadOptions
) -> None:
    """Raise ``InconsistentError`` if a choice that is being tried gives no plausible curves."""
    values, suggested = reading.values, options.columns.keys() - user_options.columns.keys()
    scans = split_into_scans(values)
    flaw = reading.shortage or describe_inconsistency(scans)
    has_scans_in_h = scans is not values
    if "h" in suggested and "T" not in suggested and not has_scans_in_h:
        flaw = flaw or "no size has two values of h"
    for role, other in _DISTINCT:
        if _repeats(values[role], values[other]):
            flaw = f"{role} only repeats {other}"
    if "dA" in suggested and "dA" in values and not values["dA"].any():
        flaw = "dA is zero throughout"
    if "T" in suggested:
        flaw = flaw or _find_flaw_of_control(scans, extracts[0].layout.roles.get("T"))
    if flaw:
        raise advice.InconsistentError(flaw)


def _repeats(column: np.ndarray, other: np.ndarray, rounding: float = 1e-9) -> bool:
    """Return whether a column equals another that varies, within a relative tolerance."""
    return bool(np.ptp(other) > 0 and np.allclose(column, other, rtol=rounding, atol=0))


def _suggest_instead(extract: Extract, role: str) -> Iterator[advice.Choice]:
    """Offer another column for a role, or else to move the later roles on by one column."""
    table, roles = extract.table, extract.layout.roles
    for column in extract.layout.unused(table):
        if column.varies:
            yield advice.suggest_columns(f"{role}={table.spell_column(column)}")
    order = [key for key in ("L", "T", "A", "dA") if key in roles and roles[key].decision.value]
    if not table.has_header and role in order and order[-1] == "dA":
        others = [roles[key].decision.value for key in order if key != role]
        pairs = zip(order, others, strict=False)
        yield advice.suggest_columns(",".join(f"{key}={column}" for key, column in pairs))


def _check_errors(reading: Reading, source: str, error: Assignment, is_declared: bool) -> None:
    """Refuse errors that repeat an axis or dwarf A.

    Errors that dwarf A only get a warning if the source or the user has declared them to be errors.
    """
    values, cause = reading.values, f"{source}: dA would be {error.title}"
    otherwise = "Give the true errors with the option --columns, or dA=none"
    for other in ("L", "T"):
        if _repeats(values["dA"], values[other], rounding=1e-3):
            reasons = {"dA": f"none, since {error.title} repeats {other}"}
            no_errors = advice.Choice({"columns": "dA=none"}, may_win=True, reasons=reasons)
            raise advice.UnclearError(
                f"{cause}, which only repeats {other}", [no_errors], otherwise
            )
    for rows in _split_rows(values, *LABELS):
        typical, span = np.median(rows["dA"]), np.ptp(rows["A"])
        is_dwarfed = span > 0 and typical > _DWARFING * span
        if len(rows["A"]) < _FEWEST_IN_A_CURVE or not is_dwarfed:
            continue
        finding = f"is about {typical:.3g}, although all values of A lie within {span:.3g}"
        if not is_declared and len(rows["A"]) >= _FEWEST_TO_REFUSE:
            no_errors = advice.suggest_columns("dA=none", "to learn the noise")
            raise advice.UnclearError(f"{cause}, which {finding}", [no_errors], otherwise)
        message = f"{source}: dA, {error.title}, {finding}. Such errors leave nothing to fit."
        reading.warnings.append(ErrorsOverestimatedWarning(f"{message} {otherwise}."))
        return


def _check_repeats(values: Values, source: str) -> None:
    """Refuse rows of one point that are different quantities, like a mean and its error."""
    point = number_rows(number_parts(values), values["L"], values["T"])
    counts = np.bincount(point)
    if counts.min() == counts.max() and counts.max() <= MOST_QUANTITIES:
        by_point = values["A"][np.argsort(point, kind="stable")].reshape(len(counts), -1)
        if differ_in_kind(by_point):
            raise advice.UnclearError(
                f"{source}: each L and T has {counts[0]} values of A that are no repeats of one "
                f"measurement, such as {by_point[0, 0]:g} and {by_point[0, 1]:g}",
                otherwise="Give each quantity, and the error, a column of its own",
            )


def _check_axes(values: Values, source: str, roles: dict[str, Assignment]) -> None:
    """Refuse a table in which T looks measured and A looks set, as if they had changed places."""
    T, A = roles["T"], roles["A"]
    is_in_order = not T.name and "dA" in roles  # errors follow the measured column
    if vocabulary.stem(T.name) in vocabulary.TEMPERATURE or is_in_order or not A.decision.value:
        return
    curves = list(_split_rows(values, *LABELS, "L"))
    has_equal_values = any(len(np.unique(curve["A"])) < len(curve["A"]) for curve in curves)
    if has_equal_values or _was_set(curves, "T"):
        return
    # The sizes s of a distribution are whole or on a grid, and P falls by decades as they rise.
    is_whole = (values["A"] == values["A"].round()).all()
    at_smallest, at_largest = values["T"][[values["A"].argmin(), values["A"].argmax()]]
    falls = at_largest >= 0 and at_smallest > _LEAST_FALL * at_largest
    is_distribution = falls and (is_whole or _was_set(curves, "A"))
    is_common_grid = len({np.sort(curve["A"]).tobytes() for curve in curves}) == 1
    cause = f"{source}: T would be {T.title} and A {A.title}, but it is A that lies on a grid"
    swapped = advice.suggest_columns(f"T={A.decision.value},A={T.decision.value}")
    if is_distribution and T.name:  # without a header, the order was the user's
        reasons = {"T": "the column whose values were set", "A": "the one that was measured"}
        raise advice.UnclearError(cause, [swapped._replace(may_win=True, reasons=reasons)])
    if is_distribution or is_common_grid:
        as_read = f"T={T.decision.value},A={A.decision.value}"
        kept = advice.suggest_columns(as_read, "to keep them so")
        raise advice.UnclearError(cause, [swapped, kept])


def _find_flaw_of_control(values: Values, control: Assignment | None) -> str:
    """Say why a suggested T is implausible, or return "". ``None`` suggests that there is no T."""
    curves = list(_split_rows(values, *LABELS, "L"))
    if control is None:
        if "dA" not in values and _is_smooth([curve["A"] for curve in curves]):
            return "the rows of a size follow a curve, so they are not at one T"
    elif _is_running_time(values, control):
        return f"{control.title} is the time that a run took"
    elif not _was_set(curves, "T"):
        by_control = [curve["A"][np.argsort(curve["T"])] for curve in curves]
        if _is_smooth(by_control) is False:
            return f"A is no smooth function of {control.title}"
    return ""


def _is_running_time(values: Values, control: Assignment) -> bool:
    """Return whether T is named as the time that a run took, and looks measured."""
    is_named = _RUNNING_TIME.search(control.name) is not None
    return is_named and not _was_set(list(_split_rows(values, *LABELS, "L")), "T")


def _is_smooth(curves: Sequence[np.ndarray]) -> bool | None:
    """Return whether neighbours are alike in most curves, or ``None`` if all are too short."""
    long = [A for A in curves if len(A) > _FEWEST_IN_A_CURVE and np.ptp(A) > 0]
    ratios = [np.mean(np.diff(A) ** 2) / (2 * A.var()) for A in long]
    return bool(np.median(ratios) < _ROUGH) if ratios else None


def _was_set(curves: Sequence[Values], role: str) -> bool:
    """Return whether a role's values look chosen, and not measured.

    They do if the sizes share them, or if each size has them in even steps or even ratios.
    """
    grids = [np.unique(curve[role]) for curve in curves]
    counts = np.unique(np.concatenate(grids), return_counts=True)[1]
    if max(map(len, grids)) < _FEWEST_IN_A_CURVE:
        return bool((counts > 1).any())
    if (counts > 1).mean() > 1 / 3:
        return True

    def is_even(grid: np.ndarray) -> bool:
        steps = np.diff(grid)
        return bool(np.ptp(steps) < _ROUNDED_STEPS * steps.mean())

    long = [grid for grid in grids if len(grid) >= _FEWEST_IN_A_CURVE]
    return all(is_even(grid) or (grid[0] > 0 and is_even(np.log(grid))) for grid in long)


def _split_rows(values: Values, *roles: str) -> Iterator[Values]:
    """Yield the rows of each combination of values of these roles. Absent roles are ignored."""
    group = number_rows(
        np.zeros(len(values["L"])), *(values[role] for role in roles if role in values)
    )
    return (
        take_rows(values, group == number) for number in range(min(group.max() + 1, _MOST_CURVES))
    )
