"""This module knows the names that tables of training runs give their columns.

The readers find the roles by them. The laws and the results ask what a fitted column stands for.
"""

import re

from torchscale.data.readers import vocabulary

# Each pattern but HELD_OUT matches a whole name, without its case or its underscores.
_GROUP = "(?:(?:train|trainer|training|model|config|data|throughput)/?)?"  # as in train/tokens
_COUNT = "(?:n|num|numberof|total)?"
PARAMETERS = f"{_COUNT}(?:model|active|nonembed(?:ding)?)?param(?:eter)?s?(?:count)?|modelsize"
WIDTH = "width|dmodel|hidden(?:size|dim)?|nembd"
TOKENS = (
    f"{_COUNT}(?:train(?:ing)?|input)?(?:tokens?|examples)(?:seen|trained|count)?|data(?:set)?size"
)
COMPUTE = "(?:total|train(?:ing)?)?(?:flops?|compute)|c"
STEPS = f"{_COUNT}(?:global|train(?:ing)?)?(?:steps?|iter(?:ation)?s?|epochs?)"
RATE = "lr|(?:peak|max)?learningrate"
BATCH = "batchsize|bs"
LOSS = ".*loss|loss/?(?:val|eval|test|train).*"
HELD_OUT = "val|test"
PERPLEXITY = ".*(?:perplexity|ppl)"


def is_named_as(name: str, pattern: str) -> bool:
    """Return whether a name matches a pattern, perhaps after a prefix such as "train/"."""
    return re.fullmatch(f"{_GROUP}(?:{pattern})", vocabulary.stem(name)) is not None


def is_tuned_setting(name: str) -> bool:
    """Return whether a column is named as a learning rate or a batch size."""
    return any(is_named_as(name, pattern) for pattern in (RATE, BATCH))


def doubt_usual_compute(size_name: str, length_name: str) -> str | None:
    """Say why 6 N D is not the cost of a run, or return ``None`` if the names show no reason.

    ``size_name`` and ``length_name`` are the user's names for N and D, which have the roles L and
    T.
    """
    if is_named_as(length_name, STEPS):
        return f"{length_name} counts steps and not tokens"
    if is_named_as(size_name, WIDTH):
        return f"{size_name} is a width and not a count of parameters"
    return None
