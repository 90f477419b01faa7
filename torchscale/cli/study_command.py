"""This module is the command ``torchscale study``, which runs a grid of fits from a config."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchscale.cli.config import check_keys, load_toml, resolve_law, resolve_path
from torchscale.cli.console import say, show
from torchscale.cli.lookup import resolve_classes
from torchscale.cli.progress import display_progress
from torchscale.cli.startup import speed_up_imports
from torchscale.errors import AnalysisError, InputError
from torchscale.own_files import STUDY_TABLE

if TYPE_CHECKING:
    from torchscale.studies import Fit

_SECTIONS = ("data", "selections", "models", "seeds", "options", "curves", "plot")
_MOST_REASONS = 3


def study(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The grid, in TOML.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the fits, table and plot. Default: runs/CONFIG."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes. Default: all cores.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Use the config's quick section.")] = False,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run again the saved fits that failed.")
    ] = False,
) -> None:
    """Run a grid of fits, and write one table and a plot. A rerun does only what is missing.

    Exit status: 0 with a table, 2 for a bad config, 1 when all fits failed or any was lost.
    """
    grid, plot = load_study(config, quick)
    if out is None:
        out = Path("runs", f"{config.stem}-quick" if quick else config.stem)
    out = out.expanduser()
    fits = run_grid(grid, out, workers=workers, executor=scheduler, retry_failed=retry_failed)

    from torchscale.output.canvas import rendered
    from torchscale.output.study_plot import plot_study
    from torchscale.studies import tabulate

    rows = tabulate(fits)
    show(str(out / STUDY_TABLE))
    if all(row["fixed"] for row in rows if row["status"] == "ok"):
        return  # there is nothing to plot
    for form, content in rendered(plot_study(rows, **plot)).items():
        (out / f"study.{form}").write_bytes(content)
        show(str(out / f"study.{form}"))


def load_study(config: Path, quick: bool = False) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read a config, and return its keywords for ``run_study`` and those for ``plot_study``."""
    grid = check_keys(load_toml(config), (*_SECTIONS, "quick"), config)
    if quick and "quick" not in grid:
        raise InputError(f"{config}: --quick needs a [quick] section")
    shorter = check_keys(_get_section(grid, "quick", config), _SECTIONS, f"{config}, [quick]")
    if quick:
        grid |= shorter
    plot = check_keys(_get_section(grid, "plot", config), ("x", "parameters"), f"{config}, [plot]")
    if "data" not in grid:
        raise InputError(f"{config}: a study needs data, such as [data.NAME] with file = ...")
    grid = {name: value for name, value in grid.items() if name not in ("quick", "plot")}
    data = _get_section(grid, "data", config)
    grid["data"] = {name: _translate_data_entry(entry, config) for name, entry in data.items()}
    for axis in ("selections", "models"):
        grid[axis] = {
            name: _translate_entry(entry, config)
            for name, entry in _get_section(grid, axis, config).items()
        }
    grid["options"] = _translate_entry(_get_section(grid, "options", config), config)
    return grid, plot


def run_grid(grid: dict[str, Any], out: Path, **where: Any) -> "list[Fit]":
    """Run a study with its progress shown, write ``study.csv``, and say what failed."""
    with speed_up_imports():
        from torchscale.output.study_plot import study_csv
        from torchscale.studies import run_study, tabulate

    counts: list[int] = []
    with display_progress() as display:

        def progress(done: int, total: int) -> None:
            counts.append(done)
            display(f"{done} of {total} fits", done / total)

        fits = run_study(**grid, out=out, progress=progress, **where)
    (out / STUDY_TABLE).write_bytes(study_csv(tabulate(fits)).encode(errors="backslashreplace"))
    reasons = [fit.outcome["reason"] for fit in fits if fit.outcome["status"] != "ok"]
    say(f"Fits: {len(fits)} in all, {counts[-1] - counts[0]} run now, {len(reasons)} failed.")
    for reason in list(dict.fromkeys(reasons))[:_MOST_REASONS]:
        say(f"  {reasons.count(reason)} failed: {reason}")
    if len(reasons) == len(fits):
        raise AnalysisError(f"every fit failed; {out / STUDY_TABLE} has the reasons")
    return fits


def _get_section(grid: dict[str, Any], name: str, config: Path) -> dict[str, Any]:
    if not isinstance(section := grid.get(name, {}), dict):
        raise InputError(f"{config}: {name} must be a section, as in [{name}], not {section!r}")
    return section


def _translate_entry(entry: Any, config: Path) -> Any:
    """Translate a config's entry into keywords. The study itself will refuse a faulty one."""
    if not isinstance(entry, dict):
        return entry
    entry = {name.replace("-", "_"): value for name, value in entry.items()}
    if "law" in entry:
        entry["law"] = resolve_law(config, entry["law"])
    if "options" in entry:
        entry["options"] = _translate_entry(entry["options"], config)
    return resolve_classes(entry)


def _translate_data_entry(entry: Any, config: Path) -> Any:
    """Translate an entry under ``data``, with its paths resolved."""
    if not isinstance(entry, dict):
        return _resolve_paths(entry, config)
    paths = {
        name: _resolve_paths(entry[name], config)
        for name in ("file", "covariance")
        if name in entry
    }
    return _translate_entry(entry | paths, config)


def _resolve_paths(given: Any, config: Path) -> Any:
    """Resolve a path or a list of paths, and leave anything else as it is."""
    if isinstance(given, list):
        return [_resolve_paths(path, config) for path in given]
    return resolve_path(config, given) if isinstance(given, str) else given
