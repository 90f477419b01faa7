"""This module turns a result into the record and the arrays of its file, and back again.

``archive`` packs them into the file, and docs/results.md describes the format. Loading checks the
type of every field, since the file may be damaged or come from elsewhere.
"""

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
from torchscale.model.laws import LAWS, ScalingLaw, find_law, get_law_name
from torchscale.model.priors import is_prior
from torchscale.own_files import RESULT_FILE
from torchscale.plain_data import make_plain_data, rebuild
from torchscale.results.archive import EARLIER_FORMAT, FORMAT, pack, report_damage, unpack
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

# The fields of a result that are saved as they are, with their types.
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
    "frames": [],
    "own_model": None,
    "crossings": None,
    "agreement": None,
    "classes": [],
    "growth": [],
    "assumptions": {},
    "against_omega": [],
    "alone": {},
    "tension": {},
    "forecasts": [],
    "optima": [],
}
_TEXTS = tuple[str, ...]


def encode(result: Findings) -> bytes:
    """Return the bytes of the result's file."""
    data, provenance = result.data, result.data.provenance
    record = {
        **{name: getattr(result, name) for name in _RECORDS},
        "options": encode_options(result.options, result.model.law),
        "plan": None if result.plan is None else encode_plan(result.plan),
        "own_law": not _is_built_in(result.options.law),
        "warnings": result.warnings,
        "samples": list(result.samples),
        "data": {
            "observables": data.observables,
            "systems": data.systems,
            "has_errors": data.has_errors,
            **{name: getattr(provenance, name) for name in ("sources", "names", "notes")},
            "system_name": provenance.system_name,
            "h_name": provenance.h_name,
            "warnings": provenance.warnings,
        },
    }
    tensors = {
        **{name: getattr(data, name) for name in ("L", "T", "A", "dA", "observable", "system")},
        "h": data.h,
        **_encode_covariance(data),
        "diverged": result.diverged,
        "used": result.used,
        "residuals": result.residuals,
        "samples": torch.stack(list(result.samples.values())),
    }
    arrays = {name: t.detach().cpu().numpy() for name, t in tensors.items() if t is not None}
    needs_newest = needs_newest_format(data, result.frames, result.model.law)
    return pack(make_plain_data(record), arrays, FORMAT if needs_newest else EARLIER_FORMAT)


def _encode_covariance(data: ScalingData) -> dict[str, torch.Tensor]:
    """Return the covariance as ``block_rows0``, ``block_matrices0`` and so on, for each group."""
    if data.blocks is None:
        return {}
    tensors = {}
    for index, group in enumerate(data.blocks.groups):
        for name, tensor in group._asdict().items():
            tensors[f"block_{name}{index}"] = tensor
    return tensors


def decode(path: Path, law: type[ScalingLaw] | None, model: Any = None) -> dict[str, Any]:
    """Read the fields of the result in a folder or a file. Nothing named in it is imported or run.

    ``law`` and ``model`` are the user's own class and ``ScalingGP``, if they were passed to
    ``Result.load``.
    """
    if path.is_dir():
        path = path / RESULT_FILE
    record, arrays = unpack(path)
    record = _IF_MISSING | record
    with report_damage(path):
        saved = {name: rebuild(kind, record[name]) for name, kind in _RECORDS.items()}
        own_law = rebuild(bool, record["own_law"])
        saved |= _decode_tensors(rebuild(_TEXTS, record["samples"]), arrays)
        saved["data"] = _decode_data(record["data"], arrays)
        saved["warnings"] = _decode_warnings(record["warnings"])
        _check_consistent(saved)
        options = decode_options(record["options"])
    options = replace(options, law=_choose_law(path, saved["model"].law, own_law, law))
    with report_damage(path):
        plan = decode_plan(record["plan"], options, model) if record.get("plan") else None
    return saved | {"options": options, "plan": plan}


def infer_specification(result: Findings, law: type[ScalingLaw]) -> Specification:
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


def _choose_law(path: Path, name: str, is_users: bool, passed: type[ScalingLaw] | None) -> Any:
    """Return the value of the option ``law`` for a loaded result whose law has this name.

    That is the class that was ``passed`` if the law is a user's, and otherwise a name. A user's law
    that is named like a built-in one gets a longer name, so that it is never taken for that one.
    """
    if passed is None:
        return f"{name} (a user's class)" if is_users and name in LAWS else name
    passed = find_law(passed)
    if get_law_name(passed) != name or _is_built_in(passed) == is_users:
        whose = "a user's own" if is_users else "the built-in"
        raise InputError(f"{path} was fitted with {whose} law {name!r}, not with {passed.__name__}")
    return passed if is_users else name


def _decode_data(saved: dict[str, Any], arrays: dict[str, np.ndarray]) -> ScalingData:
    """Rebuild the table from its part of the record, and from the arrays."""
    covariance = _decode_covariance(arrays)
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
            warnings=_decode_warnings(saved["warnings"]),
            system_name=rebuild(str, saved.get("system_name", "system")),
            h_name=rebuild(str, saved.get("h_name", "h")),
        ),
    )


def _decode_covariance(arrays: dict[str, np.ndarray]) -> BlockCovariance | np.ndarray | None:
    """Return the covariance of the rows, or ``None`` if none was saved."""
    names = [name for name in arrays if name.startswith("block_rows")]
    if not names:
        return arrays.get("covariance")  # Format 1 saved the whole matrix.
    blocks: list[tuple[np.ndarray, np.ndarray]] = []
    for name in names:
        blocks += zip(arrays[name], arrays[name.replace("rows", "matrices")], strict=True)
    return BlockCovariance.from_blocks(blocks)


def _decode_tensors(names: tuple[str, ...], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return the result's fields that hold tensors. ``names`` labels the rows of the samples."""
    samples = torch.from_numpy(arrays["samples"].astype(float))
    diverged = arrays.get("diverged")
    return {
        "diverged": None if diverged is None else torch.from_numpy(diverged.astype(bool)),
        "used": torch.from_numpy(arrays["used"].astype(bool)),
        "residuals": torch.from_numpy(arrays["residuals"].astype(float)),
        "samples": dict(zip(names, samples, strict=True)),
    }


def _check_consistent(saved: dict[str, Any]) -> None:
    """Raise ``ValueError`` if the loaded fields do not belong together."""
    samples, sampling, diverged = saved["samples"], saved["sampling"], saved["diverged"]
    row_shape = (len(saved["data"]),)
    if not saved["used"].shape == saved["residuals"].shape == row_shape or not saved["used"].any():
        raise ValueError("its arrays do not match its rows")
    if not samples or set(samples) != {*saved["parameters"], *saved["derived"]}:
        raise ValueError("its samples do not match its parameters")
    if len(saved["frames"]) not in (0, len(saved["data"].parts)):
        raise ValueError("its frames do not match its observables")
    shape = next(iter(samples.values())).shape
    if len(shape) != 1 or shape[0] == 0 or (diverged is not None and diverged.shape != shape):
        raise ValueError("its samples have the wrong shape")
    draws = shape[0]
    if sampling and (draws != sampling.draws or sampling.chains < 1 or draws % sampling.chains):
        raise ValueError("its samples do not match its chains")


def _decode_warnings(saved: Any) -> tuple[ScalingWarning, ...]:
    items = rebuild(tuple[dict[str, str], ...], saved)
    return tuple(_decode_warning(item["code"], item["message"]) for item in items)


def _decode_warning(code: str, message: str) -> ScalingWarning:
    try:
        return ScalingWarning.from_code(code, message)
    except KeyError:  # A later release may have more codes in the same format.
        warning = ScalingWarning(message)
        vars(warning)["code"] = code
        return warning
