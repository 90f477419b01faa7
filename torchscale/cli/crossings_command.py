"""This module is the command ``torchscale crossings``."""

from pathlib import Path
from typing import Annotated, Any

from torchscale.cli.console import say, say_warnings, show
from torchscale.cli.fit_command import SHARED_FLAGS
from torchscale.cli.flags import FIT_FLAGS, add_flags
from torchscale.cli.reading import declare_option, read_data
from torchscale.cli.settings import Settings
from torchscale.cli.startup import speed_up_imports

_FIX = (
    "c2, the power of L to divide by. It is held at 0 by default, whereas fit learns it. Also "
    "c2_LABEL, and omega."
)


@add_flags(
    **SHARED_FLAGS,
    fix=Annotated[list[str] | None, declare_option("NAME=V", _FIX)],
    seed=FIT_FLAGS["seed"],
    plot=Annotated[Path | None, declare_option("FILE", "Draw them, as .png, .pdf or .svg.")],
)
def crossings(config: Path | None = None, plot: Path | None = None, **flags: Any) -> None:
    """Find where pairs of sizes cross, and extrapolate that to infinite size.

    Exit status: 0 with a result, 2 for bad input or options, 1 when no two sizes cross.
    """
    settings = Settings.of(flags, config)
    given = settings.given
    data = read_data(given["files"], settings.for_read, given.get("quiet", False))
    say_warnings(data.provenance.warnings)
    with speed_up_imports():
        from torchscale.crosschecks.crossings import crossings

    found = crossings(data, fix=given.get("fix"), seed=given.get("seed", 0))
    if given.get("json"):
        show(found.to_json())
        for note in found.notes:
            say(note)
    else:
        show(str(found))
    if plot:
        from torchscale.output.limit_plots import plot_crossings
        from torchscale.output.saving import save_figure

        save_figure(plot_crossings(found), plot.expanduser())
        say(f"wrote {plot}")
