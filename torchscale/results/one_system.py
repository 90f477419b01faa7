"""The findings of a fit of several systems, narrowed to one of them."""

from dataclasses import fields
from typing import Any

from torchscale.model.definition.naming import rename_within_system
from torchscale.results.findings import Findings


def narrow_findings(result: Findings, system: str) -> dict[str, Any]:
    """Give the fields with only one system's rows, and with its names: ``tc`` for ``tc_A``."""
    data, rows = result.data, result.data.mark_system(system)
    pairs = zip(data.parts, result.frames, strict=True)
    narrowed = {
        name: rename_within_system(getattr(result, name), data.parts, system)
        for name in ("parameters", "derived", "samples")
    }
    return {field.name: getattr(result, field.name) for field in fields(Findings)} | {
        **narrowed,
        "data": data.subset(rows),
        "used": result.used[rows],
        "residuals": result.residuals[rows],
        "frames": tuple(frame for part, frame in pairs if part.system == system),
        "plan": None,
        "agreement": None,
    }
