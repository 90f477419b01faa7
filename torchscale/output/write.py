"""This module writes a whole folder: the result, its tables, its figures and its report."""

from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path

from torchscale.errors import AnalysisError
from torchscale.output import tables
from torchscale.output.gallery import draw_pictures
from torchscale.output.latex import write_parameters_latex
from torchscale.output.names import REPORT, list_possible_files
from torchscale.output.report import render_report
from torchscale.results.folder import check_folder, replace_contents
from torchscale.results.result import Result
from torchscale.results.storage import encode


def write_report(
    result: Result,
    folder: str | PathLike[str],
    progress: Callable[[str, float | None], None] | None = None,
) -> Path:
    """Write all that ``--out`` does, and return the path of ``report.html``.

    An earlier result and the files made from it are replaced together, once everything is on the
    disk. Other files in the folder are left alone.

    Args:
        result: The fit.
        folder: Where to write; it is made if need be.
        progress: A function that is called with a description of the work and its finished share.

    Raises:
        InputError: The folder cannot be written to, or another's file has one of the names.
        OSError: Writing failed, as on a full disk. The folder is as it was.
    """
    folder = Path(folder).expanduser()
    check_folder(folder, list_possible_files(result.data.parts, result.data.scans_h))
    drawn = draw_pictures(result, progress or (lambda stage, share: None))
    texts = _write_tables(result) | {REPORT: render_report(result, drawn)}
    # A file's name may hold bytes that are not UTF-8.
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    for picture in drawn:
        for form, content in picture.files.items():
            files[f"{picture.stem}.{form}"] = content
    replace_contents(folder, encode(result), files)
    return folder / REPORT


def _write_tables(result: Result) -> dict[str, str]:
    """Return the text of each table that applies to a result, by the name of its file."""
    texts = {
        "summary.json": result.to_json() + "\n",
        "parameters.csv": tables.write_parameters_csv(result),
        "parameters.tex": write_parameters_latex(result),
    }
    if result.growth:
        return texts | {"sizes.csv": tables.write_sizes_csv(result)}
    texts["collapse.csv"] = tables.write_collapse_csv(result)
    if result.crossings:
        texts["crossings.csv"] = tables.write_crossings_csv(result.crossings)
    if result.models:
        texts["models.csv"] = tables.write_models_csv(result)
    if result.stability:
        texts["stability.csv"] = tables.write_stability_csv(result)
    with suppress(AnalysisError):  # The report says why, in the place of the collapse.
        texts["scaling-function.csv"] = tables.write_scaling_function_csv(result)
    return texts
