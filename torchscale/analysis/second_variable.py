"""This module refuses a second variable h that cannot be fitted, before any work is done.

If each size has only one value of h, it also writes a note on what the fit then assumes.
"""

import numpy as np

from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.options import Options
from torchscale.model.definition.noise import group_linked_parts
from torchscale.model.frame import Frame
from torchscale.model.laws import check_takes_h, find_law

MOST_ROWS_WITH_H = 2_000  # Time grows as the cube of the rows, and memory as their square.
_SAME_POWER = 0.05  # A held ch may miss the power of L that h follows by this share.


def check_h_column(data: ScalingData, options: Options) -> list[str]:
    """Refuse an h that cannot be fitted. Return a note on each observable that has no scan of h."""
    if data.h is None:
        return []
    frames = [Frame.of(data, index) for index in range(len(data.parts))]
    check_takes_h(find_law(options.law), frames[0])
    if data.scans_h and options.peaks:
        raise InputError("a fit of the peaks takes one variable; leave out h or peaks")
    counts = data.part.bincount().tolist()
    for group in group_linked_parts(data):
        rows = sum(counts[index] for index in group)
        if rows > MOST_ROWS_WITH_H and any(frames[index].h is not None for index in group):
            raise InputError(
                f"there are {rows:,} rows, and with a second variable the limit is "
                f"{MOST_ROWS_WITH_H:,} for each observable. Select fewer with --sizes, --t-range "
                "or --where, or average neighbouring rows"
            )
    notes = []
    for index, frame in enumerate(frames):
        if frame.h is not None:
            continue
        if frame.t_span == 0 and data.scans_h:
            lacking = data.parts[index].describe()
            raise InputError(f"neither T nor h varies within a size of {lacking}; leave it out")
        notes.append(_describe_h_against_size(data, index, options))
    return notes


def _describe_h_against_size(data: ScalingData, index: int, options: Options) -> str:
    """Say how h falls with L, for an observable that has one h for each size.

    Raises:
        InputError: It does not fall, or not as a held ch needs, so the rows cannot collapse.
    """
    rows, name = data.part == index, data.provenance.h_name
    column = data.get_h(rows)
    assert column is not None
    sizes, first = np.unique(data.L[rows].cpu().numpy(), return_index=True)
    h = column.cpu().numpy()[first]
    subject = f"{name} of {data.parts[index].describe()}" if len(data.parts) > 1 else name
    if not h.any():
        return f"{subject} is zero throughout, so it says nothing of ch."
    has_one_sign = (h > 0).all() or (h < 0).all()
    if not has_one_sign or (np.diff(abs(h)) >= 0).any():
        raise InputError(
            f"each size has only one value of {subject}, and it does not fall with L, so h L^ch "
            "differs from size to size and the rows cannot collapse. Measure at several values, "
            "or at zero. For an inverse temperature or a bond dimension, give its inverse as h"
        )
    power = -np.polyfit(np.log(sizes), np.log(abs(h)), 1)[0]
    if "ch" in options.fix and abs(options.fix["ch"] - power) > _SAME_POWER * power:
        raise InputError(
            f"ch is held at {options.fix['ch']:g}, but each size has one value of {subject}, which "
            f"falls as L^-{power:.3g}. With that ch the rows cannot collapse"
        )
    return (
        f"Each size has one value of {subject}, which falls as L^-{power:.3g}. The fit takes "
        f"h L^ch to be fixed, which assumes that ch = {power:.3g} and cannot test it."
    )
