"""This module makes, styles, labels and renders figures that fit one column of a journal.

It uses no pyplot and leaves matplotlib's rcParams as they were, so it does not disturb a user's own
figures.
"""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import ScalarFormatter

from torchscale.output.symbols import write_parameter_symbol
from torchscale.results.notation import make_printable
from torchscale.results.quantity_kinds import spell_name
from torchscale.results.result import Result

COLUMN, PAGE = 3.4, 7.0  # These are widths in inches.
LABEL_SIZE, TICK_SIZE, SMALL_SIZE = 9, 7.5, 6.5  # These are font sizes in points.
# Okabe and Ito's colours, which stay distinct under colour blindness.
ACCENTS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# With these keywords, matplotlib shows a text as it is, even if it holds dollar signs.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_DOTS_PER_INCH = 300
_LONGEST_NAME = 40


class _TickFormatter(ScalarFormatter):
    """This formatter sets only the power of ten as maths, since maths for every tick is slow."""

    def get_offset(self) -> str:
        plain = super().get_offset().replace("\N{MINUS SIGN}", "-")
        return re.sub(r"^1e(-?\d+)$", r"$\\times 10^{\1}$", plain)


def new_figure(width: float, height: float) -> Figure:
    """Make an empty figure that lays itself out. The width and the height are in inches."""
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def ensure_axes(ax: Axes | None) -> Axes:
    """Return the caller's Axes as they are, or new and styled ones if ``ax`` is ``None``."""
    return styled(new_figure(COLUMN, 2.7).add_subplot()) if ax is None else ax


def styled(ax: Axes) -> Axes:
    """Give some Axes inward ticks and type that is legible in one column, and return them."""
    ax.tick_params(which="both", direction="in", top=True, right=True, labelsize=TICK_SIZE)
    for axis in (ax.xaxis, ax.yaxis):
        formatter = _TickFormatter(useOffset=False)
        formatter.set_powerlimits((-3, 5))
        axis.set_major_formatter(formatter)
        axis.label.set_fontsize(LABEL_SIZE)
        axis.get_offset_text().set_fontsize(TICK_SIZE)
    return ax


def space_x_ticks(ax: Axes) -> None:
    """Use fewer x ticks if their labels are long, as they are in a narrow range far from zero."""
    low, high = ax.get_xlim()
    digits = np.log10(max(abs(low), abs(high)) / (high - low))
    if digits > 1.5 and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=max(2, int(36 / (digits + 5))))


def set_label(axis: Any, text: str, *, maths: bool = True) -> None:
    """Label an axis. Maths that matplotlib cannot set, as a user's law may have, shows as text."""
    if maths and _is_valid_maths(text):
        axis.set_label_text(text, parse_math=True)
    else:
        axis.set_label_text(text, **AS_TEXT)


def _is_valid_maths(text: str) -> bool:
    try:
        for line in text.splitlines():
            MathTextParser("path").parse(line)
    except ValueError:
        return False
    return True


def make_drawable(name: str) -> str:
    """Shorten a user's name for a figure, and put ``?`` for each character that the font lacks."""
    font = get_font(findfont(FontProperties()))
    text = "".join(c if font.get_char_index(ord(c)) else "?" for c in make_printable(name))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."


def escape_dollars(name: str) -> str:
    """Make a user's name safe in a label that also holds maths."""
    return make_drawable(name).replace("$", r"\$")


def label_parameter(axis: Any, result: Result, name: str) -> None:
    """Label an axis with a parameter's symbol, and with its observable in a joint fit."""
    maths, label = write_parameter_symbol(result, name)
    if maths is None or not re.fullmatch(r"([^\W_]|[., -])*", label):
        set_label(axis, make_drawable(spell_name(result, name)), maths=False)
    else:
        set_label(axis, f"${maths}$" + (f" ({make_drawable(label)})" if label else ""))


def pad_limits(values: np.ndarray, share: float = 0.05) -> tuple[float, float]:
    """Return two different limits that hold the finite values, with a margin on each side.

    The margin is this ``share`` of the range of the values.
    """
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    margin = share * (high - low)
    if high - low <= 1e-12 * abs(high):  # The values are equal, up to rounding.
        margin = 1e-3 * abs(high) or 1.0
    return low - margin, high + margin


@contextmanager
def _silence_font_log() -> Iterator[None]:
    """Silence the complaints about dates that are logged when the maths fonts are embedded."""
    logger = logging.getLogger("fontTools.ttLib.tables._h_e_a_d")
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def rendered(figure: Figure) -> dict[str, bytes]:
    """Return the bytes of a figure under the keys "png" and "pdf". Neither holds a date."""
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    figure.set_layout_engine("none")  # Saving has laid it out, and once is enough.
    # Journals refuse Type 3 fonts, and savefig has no argument for that.
    with rc_context({"pdf.fonttype": 42}), _silence_font_log():
        figure.savefig(pdf, format="pdf", dpi=_DOTS_PER_INCH, metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}
