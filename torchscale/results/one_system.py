"""This module narrows the findings of a fit of several systems to one of them."""

from dataclasses import fields
from typing import Any

from torchscale.model.definition.naming import rename_within_system
from torchscale.results.findings import Findings


def narrow_findings(result: Findings, system: str) -> dict[str, Any]:
    """Return the fields of ``Findings`` for one system, by name.

    They have only that system's rows, and its quantities lose its label: ``tc_A`` becomes ``tc``.
    """
    data = result.data
    rows = data.mark_system(system)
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
