"""Finite-size scaling with Harada's composite-kernel Gaussian process."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `torchscale --help` does not wait for torch.
_HOMES = {
    "AnalysisError": "errors",
    "InputError": "errors",
    "ScalingData": "data.scaling_data",
    "ScalingWarning": "warnings",
    "read": "data.read",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from torchscale.data.read import read as read
    from torchscale.data.scaling_data import ScalingData as ScalingData
    from torchscale.errors import AnalysisError as AnalysisError
    from torchscale.errors import InputError as InputError
    from torchscale.warnings import ScalingWarning as ScalingWarning


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
