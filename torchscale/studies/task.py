"""This module defines one fit of a study: what a worker is sent, and what it sends back."""

import re
import sys
import warnings
from dataclasses import dataclass
from threading import Lock
from typing import Any

import cloudpickle
import torch

import torchscale
from torchscale.analysis.fit import fit
from torchscale.data.scaling_data import ScalingData
from torchscale.data.tensors import resolve_device
from torchscale.errors import AnalysisError, InputError
from torchscale.fitting.estimates import Estimate
from torchscale.fitting.options import Options
from torchscale.plain_data import make_plain_data
from torchscale.results.result import Result
from torchscale.warnings import ScalingWarning

# An outcome holds plain JSON values. docs/studies.md describes them.
Outcome = dict[str, Any]

# Warning filters belong to the whole process, so threads must not swap them at the same time.
_FILTERS = Lock()


class UnfitMachineError(RuntimeError):
    """A worker lacks the memory or the device for a fit, which another may have."""


@dataclass(frozen=True)
class Task:
    """A Task is all that one fit needs. ``curves`` says whether its outcome keeps the curves."""

    data: ScalingData
    ranges: dict[str, Any]
    options: Options
    curves: bool = False

    @property
    def on_cpu(self) -> bool:
        """Return whether the fit needs no accelerator."""
        return str(self.options.device or self.data.device).partition(":")[0] == "cpu"

    def run(self) -> Outcome:
        """Do the fit, and return its outcome. A failure is an outcome too.

        Raises:
            UnfitMachineError: This machine lacks the memory or the device for the fit.
        """
        try:
            resolve_device(self.options.device or self.data.device)
        except InputError as error:
            raise UnfitMachineError(str(error)) from None
        try:
            with _FILTERS, warnings.catch_warnings():
                warnings.simplefilter("ignore", ScalingWarning)  # they reach the table as codes
                result = fit(self.data, **self.ranges, **vars(self.options))
                outcome = _summarise(result)
                if self.curves:
                    outcome["curves"] = _collect_curves(result)
                return outcome
        except (MemoryError, OSError):
            raise
        except (InputError, AnalysisError) as error:
            return {"status": "failed", "reason": str(error)}
        except Exception as error:
            # torch's allocator for the CPU, and some of CUDA's libraries, raise a plain error.
            is_out_of_memory = re.search(
                "can't allocate memory|out of memory|ALLOC_FAILED", str(error)
            )
            if is_out_of_memory or isinstance(error, torch.OutOfMemoryError):
                raise UnfitMachineError(str(error)) from None
            return {"status": "failed", "reason": f"{type(error).__name__}: {error}"}

    def pack(self) -> bytes:
        """Serialise the task for ``run_packed``.

        A worker could not import a law from a notebook or from a file outside any package, so the
        code of such a law is sent along.
        """
        name = getattr(self.options.law, "__module__", "")
        module = sys.modules.get(name)
        is_lone_file = hasattr(module, "__file__") and not getattr(module, "__package__", None)
        if not is_lone_file or name in cloudpickle.list_registry_pickle_by_value():
            return cloudpickle.dumps(self)
        cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(self)
        finally:
            cloudpickle.unregister_pickle_by_value(module)


def run_packed(packed: bytes, version: str) -> Outcome:
    """Run a packed task in a worker, which must have the caller's ``version`` of torchscale."""
    if version != torchscale.__version__:
        raise AnalysisError(f"a worker has torchscale {torchscale.__version__}, not {version}")
    return cloudpickle.loads(packed).run()


def _summarise(result: Result) -> Outcome:
    """Reduce a result to the plain values that a study's table needs."""
    estimates = result.parameters | result.derived
    return {
        "status": "ok",
        "model": make_plain_data(result.model),
        "points": int(result.used.sum()),
        "parameters": {
            name: _summarise_estimate(estimate, name not in result.undetermined)
            for name, estimate in estimates.items()
        },
        "warnings": make_plain_data(result.warnings),
    }


def _summarise_estimate(estimate: Estimate, determined: bool) -> dict[str, Any]:
    low, high = estimate.interval or (None, None)
    numbers = {name: getattr(estimate, name) for name in ("value", "sd", "systematic", "total")}
    return make_plain_data(
        numbers | {"low": low, "high": high, "fixed": estimate.fixed, "determined": determined}
    )


def _collect_curves(result: Result) -> dict[str, Any]:
    """Give the scaling function and the rescaled rows of each observable of each system."""
    data, curves = result.data, {}
    points = {"L": data.L, **vars(result.collapse())}
    for index, (observable, system) in enumerate(data.parts):
        rows = (data.part == index) & result.used
        function = result.scaling_function(observable=observable or None, system=system or None)
        curves[data.parts[index].label or data.observables[0]] = {
            "function": {
                name: make_plain_data(column.tolist()) for name, column in vars(function).items()
            },
            "points": {
                name: make_plain_data(column[rows].tolist()) for name, column in points.items()
            },
        }
    return curves
