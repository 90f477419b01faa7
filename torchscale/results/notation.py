"""Numbers with errors as physicists write them: 0.440683(6)."""

import math
from decimal import Decimal, localcontext

from torchscale.fitting.estimates import Estimate
from torchscale.results.records import Measured

_PLAIN_EXPONENTS = range(-4, 6)
_MOST_DIGITS = 17  # of a float64


def with_errors(value: float, *errors: float) -> str:
    """A value with each error in brackets, in units of its last digit.

    The first error that is not zero sets the precision: two digits if it begins with 1, else one.
    Very large and very small numbers share one exponent, as in ``1.234(5)e-07``.
    """
    if not all(map(math.isfinite, (value, *errors))) or not any(errors):
        return f"{value:.10g}"
    numbers = [Decimal(repr(float(number))) for number in (value, *map(abs, errors))]
    largest = max(map(abs, numbers)).adjusted()
    place = max(_last_place(next(error for error in numbers[1:] if error)), largest - _MOST_DIGITS)
    with localcontext(prec=2 * _MOST_DIGITS):
        rounded = [number.quantize(Decimal(1).scaleb(place)) for number in numbers]
        exponent = max(map(abs, rounded)).adjusted()
        exponent = 0 if exponent in _PLAIN_EXPONENTS else exponent
        # Adding zero drops the sign of -0.
        centre, *spreads = (number.scaleb(-exponent) + 0 for number in rounded)
    brackets = "".join(f"({_bracket(spread)})" for spread in spreads)
    return f"{centre:f}{brackets}" + (f"e{exponent:+03d}" if exponent else "")


def notation(estimate: Estimate) -> str:
    """value(sd), or value(sd)(systematic) where there is a systematic error."""
    if estimate.sd is None:
        return f"{estimate.value:.10g}" if estimate.fixed else f"{estimate.value:.6g}"
    systematic = () if estimate.systematic is None else (estimate.systematic,)
    return with_errors(estimate.value, estimate.sd, *systematic)


def measured_notation(number: Measured | None) -> str:
    """value(sd), or nothing for what is missing."""
    known = number is not None and math.isfinite(number.value)
    return with_errors(number.value, number.sd) if number and known else ""


def interval_notation(estimate: Estimate) -> str:
    """The 95% interval, with enough digits to show its width."""
    if estimate.interval is None:
        return ""
    low, high = estimate.interval
    reach = max(abs(low), abs(high))
    if not 0 < high - low < math.inf:
        return f"{low:.6g} to {high:.6g}"
    digits = 2 + math.floor(math.log10(reach)) - math.floor(math.log10(high - low))
    digits = min(max(digits, 2), _MOST_DIGITS)
    return " to ".join(_significant(end, digits) for end in (low, high))


def _significant(number: float, digits: int) -> str:
    rounded = Decimal(f"{number:.{digits - 1}e}")
    return f"{rounded:f}" if rounded.adjusted() in _PLAIN_EXPONENTS else f"{number:.{digits - 1}e}"


def _last_place(error: Decimal) -> int:
    """The power of ten of the last digit to show. From 0.95 up, an error is written as 1.0."""
    leading = error.scaleb(-error.adjusted())
    return error.adjusted() - (leading < Decimal("1.95"))


def _bracket(error: Decimal) -> str:
    """An error of one or more keeps its point, since 12.3(14) is easily misread."""
    text = f"{error:f}"
    return text if error >= 1 else text.replace(".", "").lstrip("0") or "0"


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
