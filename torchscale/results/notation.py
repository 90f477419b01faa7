"""This module writes numbers with their errors as physicists do, as in 0.440683(6)."""

import math
from decimal import Decimal, localcontext

from torchscale.fitting.estimates import Estimate
from torchscale.results.records import Measured

_PLAIN_EXPONENTS = range(-4, 6)  # Numbers of these magnitudes are written without an exponent.
_MOST_DIGITS = 17  # A float64 has no more significant digits than this.


def with_errors(value: float, *errors: float) -> str:
    """Write a value with each error in brackets, in units of its last digit.

    The first error that is not zero sets the precision: two digits if it begins with 1, else one.
    Very large and very small numbers share one exponent, as in ``1.234(5)e-07``.
    """
    if not all(map(math.isfinite, (value, *errors))) or not any(errors):
        return f"{value:.10g}"
    numbers = [Decimal(repr(float(number))) for number in (value, *map(abs, errors))]
    largest = max(map(abs, numbers)).adjusted()
    first_error = next(error for error in numbers[1:] if error)
    place = max(_find_last_place(first_error), largest - _MOST_DIGITS)
    with localcontext(prec=2 * _MOST_DIGITS):
        rounded = [number.quantize(Decimal(1).scaleb(place)) for number in numbers]
        exponent = max(map(abs, rounded)).adjusted()
        if exponent in _PLAIN_EXPONENTS:
            exponent = 0
        # Adding zero drops the sign of -0.
        centre, *spreads = (number.scaleb(-exponent) + 0 for number in rounded)
    brackets = "".join(f"({_format_error(spread)})" for spread in spreads)
    return f"{centre:f}{brackets}" + (f"e{exponent:+03d}" if exponent else "")


def format_estimate(estimate: Estimate) -> str:
    """Write an estimate as value(sd), or as value(sd)(systematic) if it has a systematic error."""
    if estimate.sd is None:
        return f"{estimate.value:.10g}" if estimate.fixed else f"{estimate.value:.6g}"
    if estimate.systematic is None:
        return with_errors(estimate.value, estimate.sd)
    return with_errors(estimate.value, estimate.sd, estimate.systematic)


def format_measured(number: Measured | None) -> str:
    """Write a number as value(sd), or return an empty cell if it is missing or not finite."""
    if number is None or not math.isfinite(number.value):
        return ""
    return with_errors(number.value, number.sd)


def format_interval(estimate: Estimate) -> str:
    """Write an estimate's 95% interval, with enough digits to show its width."""
    if estimate.interval is None:
        return ""
    low, high = estimate.interval
    reach = max(abs(low), abs(high))
    if not 0 < high - low < math.inf:
        return f"{low:.6g} to {high:.6g}"
    digits = 2 + math.floor(math.log10(reach)) - math.floor(math.log10(high - low))
    digits = min(max(digits, 2), _MOST_DIGITS)
    return " to ".join(_format_significant(end, digits) for end in (low, high))


def _format_significant(number: float, digits: int) -> str:
    """Write a number to so many significant digits, and keep any zeros at its end."""
    rounded = Decimal(f"{number:.{digits - 1}e}")
    return f"{rounded:f}" if rounded.adjusted() in _PLAIN_EXPONENTS else f"{number:.{digits - 1}e}"


def _find_last_place(error: Decimal) -> int:
    """Return the power of ten of the last digit to show.

    An error whose two leading digits round to less than 2.0 keeps both. One of 0.95 or more rounds
    up at its first digit, and so is written as 1.0.
    """
    first_place = error.adjusted()
    if error.scaleb(-first_place) < Decimal("1.95"):
        return first_place - 1
    return first_place


def _format_error(error: Decimal) -> str:
    """Write the digits of a rounded error, for the brackets after a value."""
    text = f"{error:f}"
    if error >= 1:  # It keeps its point, since 12.3(14) is easily misread.
        return text
    return text.replace(".", "").lstrip("0") or "0"


def make_printable(text: str) -> str:
    """Spell out the control characters of a text, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
