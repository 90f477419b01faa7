"""What a saved result holds. docs/results.md describes the format."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchscale.data.covariance import BlockCovariance
from torchscale.data.scaling_data import Provenance, ScalingData
from torchscale.errors import InputError
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.saved_plan import (
    decode_options,
    decode_plan,
    encode_options,
    encode_plan,
    needs_newest_format,
)
from torchscale.model.definition.specification import Specification
from torchscale.model.frame import Frame
from torchscale.model.laws import LAWS, ScalingLaw, find_law, law_name
from torchscale.model.parameters import is_prior
from torchscale.own_files import RESULT_FILE
from torchscale.plain_data import plain, rebuild
from torchscale.results.archive import EARLIER_FORMAT, FORMAT, pack, reporting_damage, unpack
from torchscale.results.assumption_records import AssumedOmega, Assumption
from torchscale.results.crossing_records import Crossings
from torchscale.results.findings import Findings
from torchscale.results.records import (
    Agreement,
    ClassMatch,
    Forecast,
    Goodness,
    Growth,
    Model,
    ModelScore,
    Optimum,
    Refit,
    Sampling,
)
from torchscale.warnings import ScalingWarning

# The fields of a result that are saved as they are.
_RECORDS: dict[str, Any] = {
    "model": Model,
    "parameters": dict[str, Estimate],
    "derived": dict[str, Estimate],
    "sampling": Sampling | None,
    "log_likelihood": float,
    "goodness": Goodness,
    "models": tuple[ModelScore, ...],
    "stability": tuple[Refit, ...],
    "undetermined": tuple[str, ...],
    "notes": tuple[str, ...],
    "versions": dict[str, str],
    "command": str | None,
    "frames": tuple[Frame, ...],
    "own_model": str | None,
    "crossings": Crossings | None,
    "agreement": Agreement | None,
    "classes": tuple[ClassMatch, ...],
    "growth": tuple[Growth, ...],
    "assumptions": dict[str, Assumption],
    "against_omega": tuple[AssumedOmega, ...],
    "alone": dict[str, dict[str, Estimate]],
    "tension": dict[str, float],
    "forecasts": tuple[Forecast, ...],
    "optima": tuple[Optimum, ...],
}
# What a result has in the place of the fields that its release did not save.
_IF_MISSING: dict[str, Any] = {
    **dict.fromkeys(("own_model", "crossings", "agreement")),
    **{
        name: [] for name in ("frames", "classes", "growth", "against_omega", "forecasts", "optima")
    },
    **{name: {} for name in ("assumptions", "alone", "tension")},
}
_TEXTS = tuple[str, ...]


def encode(result: Findings) -> bytes:
    """The contents of the result's file."""
    data, origin = result.data, result.data.provenance
    record = {
        **{name: getattr(result, name) for name in _RECORDS},
        "options": encode_options(result.options, result.model.law),
        "plan": result.plan and encode_plan(result.plan),
        "own_law": not _is_built_in(result.options.law),
        "warnings": result.warnings,
        "samples": list(result.samples),
        "data": {
            "observables": data.observables,
            "systems": data.systems,
            "has_errors": data.has_errors,
            **{name: getattr(origin, name) for name in ("sources", "names", "notes")},
            "system_name": origin.system_name,
            "h_name": origin.h_name,
            "warnings": origin.warnings,
        },
    }
    tensors = {
        **{name: getattr(data, name) for name in ("L", "T", "A", "dA", "observable", "system")},
        "h": data.h,
        **_covariance_arrays(data),
        "diverged": result.diverged,
        "used": result.used,
        "residuals": result.residuals,
        "samples": torch.stack(list(result.samples.values())),
    }
    arrays = {name: t.detach().cpu().numpy() for name, t in tensors.items() if t is not None}
    is_new = needs_newest_format(data, result.frames, result.model.law)
    return pack(plain(record), arrays, FORMAT if is_new else EARLIER_FORMAT)


def _covariance_arrays(data: ScalingData) -> dict[str, torch.Tensor]:
    groups = enumerate(() if data.blocks is None else data.blocks.groups)
    return {f"block_{name}{n}": part for n, g in groups for name, part in g._asdict().items()}


def decode(path: Path, law: type[ScalingLaw] | None, model: Any = None) -> dict[str, Any]:
    """The fields of the result in a folder or a file. Nothing named in it is imported or run."""
    path = path / RESULT_FILE if path.is_dir() else path
    record, arrays = unpack(path)
    record = _IF_MISSING | record
    with reporting_damage(path):
        saved = {name: rebuild(kind, record[name]) for name, kind in _RECORDS.items()}
        own_law = rebuild(bool, record["own_law"])
        saved |= _tensors(rebuild(_TEXTS, record["samples"]), arrays)
        saved |= {"data": _data(record["data"], arrays), "warnings": _warnings(record["warnings"])}
        _check_consistent(saved)
        options = decode_options(record["options"])
    options = replace(options, law=_law(path, saved["model"].law, own_law, law))
    with reporting_damage(path):
        plan = decode_plan(record["plan"], options, model) if record.get("plan") else None
    return saved | {"options": options, "plan": plan}


def specification_without_plan(result: Findings, law: type[ScalingLaw]) -> Specification:
    """Work out the model of a result of format 1 or 2, which has no plan, from its estimates."""
    options, model = result.options, result.model
    held = {name: estimate.map for name, estimate in result.parameters.items() if estimate.fixed}
    return Specification(
        law,
        model.order,
        model.field_order,
        {**options.fix, **held},
        frozenset(result.parameters.keys() - held.keys()),
        {name: prior for name, prior in options.priors.items() if is_prior(prior)},
        options.paper,
        "drift" in model.terms,
        options.control,
    )


def _is_built_in(law: Any) -> bool:
    return law in LAWS or law in LAWS.values()


def _law(path: Path, name: str, own: bool, given: type[ScalingLaw] | None) -> Any:
    """The class that was passed, or else a name. A user's law never gets a built-in one's."""
    if given is None:
        return f"{name} (a user's class)" if own and name in LAWS else name
    given = find_law(given)
    if law_name(given) != name or _is_built_in(given) == own:
        whose = "a user's own" if own else "the built-in"
        raise InputError(f"{path} was fitted with {whose} law {name!r}, not with {given.__name__}")
    return given if own else name


def _data(saved: dict[str, Any], arrays: dict[str, np.ndarray]) -> ScalingData:
    covariance: Any = arrays.get("covariance")  # of format 1
    if groups := [name for name in arrays if name.startswith("block_rows")]:
        pairs = (zip(arrays[g], arrays[g.replace("rows", "matrices")], strict=True) for g in groups)
        covariance = BlockCovariance.from_blocks(pair for group in pairs for pair in group)
    system = None
    if "systems" in saved:
        system = np.array(rebuild(_TEXTS, saved["systems"]))[arrays["system"]]
    return ScalingData(
        arrays["L"],
        arrays["T"],
        arrays["A"],
        arrays["dA"] if saved["has_errors"] and covariance is None else None,
        h=arrays.get("h"),
        observable=np.array(rebuild(_TEXTS, saved["observables"]))[arrays["observable"]],
        system=system,
        covariance=covariance,
        provenance=Provenance(
            sources=rebuild(_TEXTS, saved["sources"]),
            names=rebuild(tuple[str, str, str], saved["names"]),
            notes=rebuild(_TEXTS, saved["notes"]),
            warnings=_warnings(saved["warnings"]),
            system_name=rebuild(str, saved.get("system_name", "system")),
            h_name=rebuild(str, saved.get("h_name", "h")),
        ),
    )


def _tensors(names: tuple[str, ...], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    samples = torch.from_numpy(arrays["samples"].astype(float))
    diverged = arrays.get("diverged")
    return {
        "diverged": None if diverged is None else torch.from_numpy(diverged.astype(bool)),
        "used": torch.from_numpy(arrays["used"].astype(bool)),
        "residuals": torch.from_numpy(arrays["residuals"].astype(float)),
        "samples": dict(zip(names, samples, strict=True)),
    }


def _check_consistent(saved: dict[str, Any]) -> None:
    rows, samples, sampling = (len(saved["data"]),), saved["samples"], saved["sampling"]
    if not saved["used"].shape == saved["residuals"].shape == rows or not saved["used"].any():
        raise ValueError("its arrays do not match its rows")
    if not samples or set(samples) != {*saved["parameters"], *saved["derived"]}:
        raise ValueError("its samples do not match its parameters")
    shape = next(iter(samples.values())).shape
    if len(saved["frames"]) not in (0, len(saved["data"].parts)):
        raise ValueError("its frames do not match its observables")
    if len(shape) != 1 or shape[0] == 0 or getattr(saved["diverged"], "shape", shape) != shape:
        raise ValueError("its samples have the wrong shape")
    if sampling and (
        shape[0] != sampling.draws or sampling.chains < 1 or shape[0] % sampling.chains
    ):
        raise ValueError("its samples do not match its chains")


def _warnings(saved: Any) -> tuple[ScalingWarning, ...]:
    items = rebuild(tuple[dict[str, str], ...], saved)
    return tuple(_warning(item["code"], item["message"]) for item in items)


def _warning(code: str, message: str) -> ScalingWarning:
    try:
        return ScalingWarning.from_code(code, message)
    except KeyError:  # a later release may have more codes in the same format
        warning = ScalingWarning(message)
        vars(warning)["code"] = code
        return warning
