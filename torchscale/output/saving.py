"""This module saves one figure to a path that the user gave. It does not import torch."""

from pathlib import Path

from matplotlib.figure import Figure

from torchscale.errors import InputError


def save_figure(figure: Figure, path: Path) -> None:
    """Save a figure in the format that the ending of the path names."""
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path}: the name of a plot must end in .png, .pdf or .svg")
    try:
        figure.savefig(path, dpi=200)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
