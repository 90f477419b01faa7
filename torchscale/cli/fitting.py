"""``torchscale fit``: read, fit, print and write."""

import warnings
from dataclasses import replace
from typing import Any

from torchscale.analysis.display import as_text
from torchscale.cli.console import say, show
from torchscale.cli.progress import progress_display
from torchscale.cli.settings import Settings
from torchscale.cli.startup import quick_imports
from torchscale.errors import InputError, unknown_name
from torchscale.warnings import ScalingWarning


def run_fit(settings: Settings) -> None:
    """Do what the settings ask."""
    with quick_imports():
        from torchscale.analysis.fit import fit
        from torchscale.data.read import read

    given, options = settings.given, settings.for_fit
    quiet = given.get("quiet", False)
    if "optimizer" in options:
        options["optimizer"] = _optimizer(options["optimizer"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ScalingWarning)  # they are printed below, once
        data = read(*given["files"], **settings.for_read)
        for note in () if quiet else data.provenance.notes:
            say(note)
        with progress_display(quiet) as progress:
            result = replace(fit(data, progress=progress, **options), command=settings.command)
    show(result.to_json() if given.get("json") else as_text(result, warnings=False))
    for warning in result.warnings:
        say(f"warning ({warning.code}): {warning.message}")


def _optimizer(name: str) -> Any:
    from torch import optim

    # The other two need sparse gradients, and parameters that are matrices.
    unusable = ("Optimizer", "SparseAdam", "Muon")
    classes = {
        key.lower(): value
        for key, value in vars(optim).items()
        if isinstance(value, type) and issubclass(value, optim.Optimizer) and key not in unusable
    }
    key = name.lower().removeprefix("torch.optim.").replace("-", "")
    if key not in classes:
        raise InputError(unknown_name("optimizer", name, classes))
    return classes[key]
