"""Figures of one journal column, made without pyplot and without touching rcParams."""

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

from torchscale.output.symbols import parameter_symbol
from torchscale.results.notation import printable
from torchscale.results.quantity_kinds import spell_name
from torchscale.results.result import Result

COLUMN, PAGE = 3.4, 7.0  # widths in inches
LABEL_SIZE, TICK_SIZE, SMALL_SIZE = 9, 7.5, 6.5
# Okabe and Ito's colours, which stay distinct under colour blindness.
ACCENTS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_DOTS_PER_INCH = 300
_LONGEST_NAME = 40


class _Numbers(ScalarFormatter):
    """Only the power of ten is set as maths, which is slow for every tick."""

    def get_offset(self) -> str:
        plain = super().get_offset().replace("\N{MINUS SIGN}", "-")
        return re.sub(r"^1e(-?\d+)$", r"$\\times 10^{\1}$", plain)


def new_figure(width: float, height: float) -> Figure:
    """An empty figure that lays itself out."""
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    """The caller's Axes as they are, or new ones in the house style."""
    return styled(new_figure(COLUMN, 2.7).add_subplot()) if ax is None else ax


def styled(ax: Axes) -> Axes:
    """Inward ticks and type that is legible at one column."""
    ax.tick_params(which="both", direction="in", top=True, right=True, labelsize=TICK_SIZE)
    for axis in (ax.xaxis, ax.yaxis):
        numbers = _Numbers(useOffset=False)
        numbers.set_powerlimits((-3, 5))
        axis.set_major_formatter(numbers)
        axis.label.set_fontsize(LABEL_SIZE)
        axis.get_offset_text().set_fontsize(TICK_SIZE)
    return ax


def space_x_ticks(ax: Axes) -> None:
    """A narrow range far from zero has long tick labels, so fewer of them fit."""
    low, high = ax.get_xlim()
    digits = np.log10(max(abs(low), abs(high)) / (high - low))
    if digits > 1.5 and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=max(2, int(36 / (digits + 5))))


def set_label(axis: Any, text: str, *, maths: bool = True) -> None:
    """Label an axis. Maths that matplotlib cannot set, as a user's law may have, shows as text."""
    if maths:
        try:
            for line in text.splitlines():
                MathTextParser("path").parse(line)
        except ValueError:
            maths = False
    axis.set_label_text(text, **({"parse_math": True} if maths else AS_TEXT))


def drawable(name: str) -> str:
    """A user's name, kept short, with ``?`` for each character that the font lacks."""
    font = get_font(findfont(FontProperties()))
    text = "".join(c if font.get_char_index(ord(c)) else "?" for c in printable(name))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."


def beside_maths(name: str) -> str:
    """Make a user's name safe in a label that also holds maths."""
    return drawable(name).replace("$", r"\$")


def label_parameter(axis: Any, result: Result, name: str) -> None:
    """Label an axis with a parameter's symbol, and with its observable in a joint fit."""
    maths, label = parameter_symbol(result, name)
    if maths is None or not re.fullmatch(r"([^\W_]|[., -])*", label):
        set_label(axis, drawable(spell_name(result, name)), maths=False)
    else:
        set_label(axis, f"${maths}$" + (f" ({drawable(label)})" if label else ""))


def padded(values: np.ndarray, share: float = 0.05) -> tuple[float, float]:
    """Limits that hold the finite values with a margin, and are never equal."""
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    margin = share * (high - low) if high - low > 1e-12 * abs(high) else 1e-3 * abs(high) or 1.0
    return low - margin, high + margin


@contextmanager
def _quiet_fonts() -> Iterator[None]:
    """Embedding matplotlib's own maths fonts logs complaints about the dates in them."""
    logger = logging.getLogger("fontTools.ttLib.tables._h_e_a_d")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def rendered(figure: Figure) -> dict[str, bytes]:
    """The figure as PNG and as PDF, with no date in them."""
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    figure.set_layout_engine("none")  # it is laid out now
    # Journals refuse Type 3 fonts, and savefig has no argument for that.
    with rc_context({"pdf.fonttype": 42}), _quiet_fonts():
        figure.savefig(pdf, format="pdf", dpi=_DOTS_PER_INCH, metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}
