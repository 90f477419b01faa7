"""One fit of a study: all that a worker is sent, and what it sends back."""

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
from torchscale.plain_data import plain
from torchscale.results.result import Result
from torchscale.warnings import ScalingWarning

# Plain JSON values, described in docs/studies.md.
Outcome = dict[str, Any]

# Warning filters belong to the whole process, so threads must not swap them at the same time.
_FILTERS = Lock()


class UnfitMachineError(RuntimeError):
    """A worker lacks the memory or the device for a fit, which another may have."""


@dataclass(frozen=True)
class Task:
    """The data, the ranges to select, the options, and whether to keep the curves."""

    data: ScalingData
    ranges: dict[str, Any]
    options: Options
    curves: bool = False

    @property
    def on_cpu(self) -> bool:
        """Whether the fit needs no accelerator."""
        return str(self.options.device or self.data.device).partition(":")[0] == "cpu"

    def run(self) -> Outcome:
        """Fit. A failure is an outcome too, unless the machine is to blame for it."""
        try:
            resolve_device(self.options.device or self.data.device)
        except InputError as error:
            raise UnfitMachineError(str(error)) from None
        try:
            with _FILTERS, warnings.catch_warnings():
                warnings.simplefilter("ignore", ScalingWarning)  # they reach the table as codes
                result = fit(self.data, **self.ranges, **vars(self.options))
                return _summary(result) | ({"curves": _curves(result)} if self.curves else {})
        except (MemoryError, OSError):
            raise
        except (InputError, AnalysisError) as error:
            return {"status": "failed", "reason": str(error)}
        except Exception as error:
            # torch's allocator for the CPU, and some of CUDA's libraries, raise a plain error.
            said = re.search("can't allocate memory|out of memory|ALLOC_FAILED", str(error))
            if said or isinstance(error, torch.OutOfMemoryError):
                raise UnfitMachineError(str(error)) from None
            return {"status": "failed", "reason": f"{type(error).__name__}: {error}"}

    def pack(self) -> bytes:
        """For ``run_packed``. A law from a notebook or a lone file travels as code."""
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
    """A worker's entry point. ``version`` is the driver's, under which the fit is saved."""
    if version != torchscale.__version__:
        raise AnalysisError(f"a worker has torchscale {torchscale.__version__}, not {version}")
    return cloudpickle.loads(packed).run()


def _summary(result: Result) -> Outcome:
    estimates = result.parameters | result.derived
    return {
        "status": "ok",
        "model": plain(result.model),
        "points": int(result.used.sum()),
        "parameters": {
            name: _estimate(estimate, name not in result.undetermined)
            for name, estimate in estimates.items()
        },
        "warnings": plain(result.warnings),
    }


def _estimate(estimate: Estimate, determined: bool) -> dict[str, Any]:
    low, high = estimate.interval or (None, None)
    numbers = {name: getattr(estimate, name) for name in ("value", "sd", "systematic", "total")}
    return plain(
        numbers | {"low": low, "high": high, "fixed": estimate.fixed, "determined": determined}
    )


def _curves(result: Result) -> dict[str, Any]:
    """For each observable of each system, the scaling function and the rows in scaled variables."""
    data, curves = result.data, {}
    points = {"L": data.L, **vars(result.collapse())}
    for index, (observable, system) in enumerate(data.parts):
        rows = (data.part == index) & result.used
        function = result.scaling_function(observable=observable or None, system=system or None)
        curves[data.parts[index].label or data.observables[0]] = {
            "function": {name: plain(column.tolist()) for name, column in vars(function).items()},
            "points": {name: plain(column[rows].tolist()) for name, column in points.items()},
        }
    return curves
