"""This module writes a layer's table and plan as one tensor of bytes, and reads them back.

Any format of checkpoints can hold such a tensor, and loading it runs no code.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscale.data.covariance import BlockCovariance
from torchscale.data.scaling_data import ScalingData
from torchscale.errors import InputError
from torchscale.fitting.options import Options
from torchscale.fitting.plan import FitPlan
from torchscale.fitting.pool import make_planned_pool
from torchscale.fitting.saved_plan import (
    decode_options,
    decode_plan,
    encode_options,
    encode_plan,
    needs_newest_format,
)
from torchscale.model.gp import ScalingGP
from torchscale.model.laws import LAWS, find_law, get_law_name
from torchscale.model.priors import is_prior
from torchscale.plain_data import make_plain_data

FORMAT = 2  # format 1 is written wherever it will do, so that earlier releases read it too
# Two log posteriors that differ by less count as equal, since an ill-conditioned one is inexact.
_SAME_HEIGHT = 0.05


def encode_checkpoint(data: ScalingData, plan: FitPlan) -> Tensor:
    """Write a table and its plan as the UTF-8 bytes of a JSON object."""
    blocks = None
    if data.blocks is not None:
        blocks = [[rows.tolist(), matrix.tolist()] for rows, matrix in data.blocks]
    has_users_law = plan.family.specification.law not in LAWS.values()
    has_users_model = plan.model is not None
    record = {
        "format": FORMAT if needs_newest_format(data, plan.frames, plan.family.law) else 1,
        "table": {
            name: getattr(data, name).tolist() for name in ("L", "T", "A", "dA", "observable")
        },
        "h": None if data.h is None else data.h.tolist(),
        "observables": data.observables,
        "systems": data.label_parts()["system"].tolist(),
        "has_errors": data.has_errors,
        "blocks": blocks,
        "options": encode_options(plan.options, plan.family.law),
        "own_law": has_users_law,
        "own_model": has_users_model,
        "height": _measure_height(data, plan) if has_users_law or has_users_model else None,
        "plan": encode_plan(plan),
    }
    return torch.frombuffer(
        bytearray(json.dumps(make_plain_data(record)).encode()), dtype=torch.uint8
    )


def decode_checkpoint(
    content: Tensor, users_options: Options, model: ScalingGP | None
) -> tuple[ScalingData, FitPlan]:
    """Read a table and its plan back.

    A checkpoint holds no code, so a user's law and torch priors are taken from the options
    ``users_options``, and a user's kernel or mean from ``model``.
    """
    try:
        record = json.loads(content.to("cpu", torch.uint8).numpy().tobytes())
        if record["format"] > FORMAT:
            raise InputError(
                "the layer's checkpoint is from a newer torchscale; upgrade to load it"
            )
        options = _restore_options(record, users_options)
        if record["own_model"] and model is None:
            raise _make_missing_error("a user's own kernel, mean or model")
        plan = decode_plan(record["plan"], options, model if record["own_model"] else None)
        data = _decode_table(record)
        height = record["height"]
        if height is not None and not abs(_measure_height(data, plan) - height) < _SAME_HEIGHT:
            raise _make_missing_error(
                "a law or a model of the user's that differs from this layer's"
            )
        return data, plan
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the layer's checkpoint is damaged: {error!r}") from None


@torch.no_grad()
def _measure_height(data: ScalingData, plan: FitPlan) -> float:
    """Evaluate the log posterior at the first planned start, which tells users' models apart."""
    first = make_planned_pool(data, plan, plan.family).select([0])
    return float(first.density(first.modes.points))


def _restore_options(record: dict[str, Any], users_options: Options) -> Options:
    """Decode a record's options, with the user's law and torch priors in place of their text."""
    options = decode_options(record["options"])
    if record["own_law"]:
        if (
            isinstance(users_options.law, str)
            or get_law_name(find_law(users_options.law)) != options.law
        ):
            raise _make_missing_error(f"a user's own law, {options.law}")
        options = replace(options, law=users_options.law)
    priors = dict(options.priors)
    for name, description in options.priors.items():
        if not is_prior(description):
            if str(users_options.priors.get(name)) != description:
                raise _make_missing_error(f"the torch prior {description} on {name}")
            priors[name] = users_options.priors[name]
    return replace(options, priors=priors)


def _make_missing_error(what: str) -> InputError:
    """Make the error for a checkpoint that needs some code which the loading layer lacks."""
    return InputError(
        f"the checkpoint is of a layer with {what}, which it cannot hold. Load it into a FitLayer "
        "of any result that has the same"
    )


def _decode_table(record: dict[str, Any]) -> ScalingData:
    table, covariance = record["table"], None
    if record["blocks"] is not None:
        pairs = ((np.array(rows), np.array(matrix)) for rows, matrix in record["blocks"])
        covariance = BlockCovariance.from_blocks(pairs)
    return ScalingData(
        table["L"],
        table["T"],
        table["A"],
        table["dA"] if record["has_errors"] and covariance is None else None,
        h=record.get("h"),
        observable=np.array(record["observables"])[table["observable"]],
        system=record.get("systems"),
        covariance=covariance,
    )
