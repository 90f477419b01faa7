"""This module is the command ``torchscale fit``, which reads, fits, prints and writes."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from torchscale.cli import reading
from torchscale.cli.console import say, say_warnings, show
from torchscale.cli.flags import FIT_FLAGS, add_flags
from torchscale.cli.lookup import resolve_classes
from torchscale.cli.progress import display_progress
from torchscale.cli.reading import declare_option, declare_switch, read_data
from torchscale.cli.settings import Settings
from torchscale.cli.startup import speed_up_imports
from torchscale.output.names import list_possible_files
from torchscale.results.folder import check_folder
from torchscale.warnings import ScalingWarning

if TYPE_CHECKING:
    from torchscale.results.result import Result

# Every command that reads a table as fit does has these flags.
SHARED_FLAGS = {
    "files": reading.Files,
    **reading.READING_FLAGS,
    "config": Annotated[
        Path | None, declare_option("FILE", "The options of a fit, in TOML; flags win.")
    ],
    "json": Annotated[bool | None, declare_switch("--json/--no-json", "Print one JSON object.")],
    "quiet": Annotated[
        bool | None, declare_switch("--quiet/--no-quiet", "No notes or progress; warnings remain.")
    ],
}


@add_flags(
    **SHARED_FLAGS,
    **FIT_FLAGS,
    out=Annotated[
        str | None, declare_option("DIR", "Write the result, tables, figures and report.html here.")
    ],
    verbose=Annotated[
        bool | None,
        declare_switch(
            "--verbose/--no-verbose", "Also print the plan, and every parameter and model."
        ),
    ],
)
def fit(config: Path | None = None, **flags: Any) -> None:
    """Fit a scaling law to a table of L, T, A and dA. One with a single T is fitted against L.

    Exit status: 0 with a result, 2 for bad input or options, 1 when the analysis failed.
    """
    run_fit(Settings.of(flags, config))


def run_fit(settings: Settings) -> None:
    """Fit as the settings ask, print the result, and write the folder of ``--out``."""
    given = settings.given
    quiet, out = given.get("quiet", False), None
    if given.get("out"):
        out = Path(given["out"]).expanduser()
        check_folder(out)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScalingWarning)  # they are printed below, once
        result = _fit(settings, out, quiet)
    from torchscale.results.display import as_text

    # The result is printed and written. If either fails, the other must still happen.
    try:
        if given.get("json"):
            show(result.to_json())
        else:
            show(as_text(result, warnings=False, verbose=given.get("verbose", False)))
    finally:
        if given.get("json") and given.get("verbose") and result.plan is not None:
            say(str(result.plan))
        say_warnings(result.warnings)
        if out:
            _write(result, out, quiet)


def _fit(settings: Settings, out: Path | None, quiet: bool) -> "Result":
    with speed_up_imports():
        from torchscale.analysis.fit import fit

    options = resolve_classes(settings.for_fit)
    data = read_data(settings.given["files"], settings.for_read, quiet)
    if out:
        check_folder(out, list_possible_files(data.parts, data.scans_h))
    with display_progress(quiet) as progress:
        return replace(fit(data, progress=progress, **options), command=settings.command)


def _write(result: "Result", out: Path, quiet: bool) -> None:
    from torchscale.output.write import write_report

    with display_progress(quiet) as progress:
        page = write_report(result, out, progress)
    if not quiet:
        say(f"wrote {page}, with the result, its tables and its figures beside it")
