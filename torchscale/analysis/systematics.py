"""From the refits of the scan to a systematic error."""

import math


def tension(one: tuple[float, float], other: tuple[float, float]) -> float:
    """The shift between two (value, sd) from overlapping data, in units of its own noise."""
    noise = max(abs(other[1] ** 2 - one[1] ** 2), 0.25 * max(one[1], other[1]) ** 2)
    return abs(other[0] - one[0]) / math.sqrt(noise)


def systematic_errors(refits, key_names):  # placeholder until the rule is settled
    return (
        {name: 0.5 * sd for name, (_, sd) in refits[0].estimates.items()} if refits else {}
    ), refits
