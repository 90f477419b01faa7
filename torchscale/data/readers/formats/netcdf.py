"""Classic netCDF files and xarray objects, and netCDF's conventions for stored numbers."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchscale.data.readers.formats.groups import from_group, pick_single_values
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable

# What netCDF leaves in cells that were never written. Bytes have no such value.
DEFAULT_FILLS = {
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}


def read_netcdf3(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Read the classic format, which xarray writes if it has only SciPy."""
    from scipy.io import netcdf_file

    named, dims = {}, {}
    # SciPy's own masking knows only one of the attributes, and it lists them only privately.
    with netcdf_file(io.BytesIO(content), maskandscale=False) as file:
        for name, variable in file.variables.items():
            fill = DEFAULT_FILLS.get(variable.data.dtype.str[1:])
            default = {} if fill is None else {"_FillValue": fill}
            named[name] = unpack_numbers(variable.data, default | variable._attributes)
            dims[name] = variable.dimensions
        attributes = pick_single_values(file._attributes)
    for name in [name for name, array in named.items() if array.dtype == "S1" and array.ndim]:
        letters = np.ascontiguousarray(named[name])  # text has an axis for its letters
        named[name], dims[name] = letters.view(f"S{letters.shape[-1]}")[..., 0], dims[name][:-1]
    return from_group(attributes | named, source, "", options, dims)


def from_xarray(given: Any, source: str, options: ReadOptions) -> list[RawTable]:
    """A Dataset or a DataArray."""
    whole = given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or "A")
    named = {str(name): unpack_numbers(v.values, v.attrs) for name, v in whole.variables.items()}
    dims = {str(name): tuple(map(str, v.dims)) for name, v in whole.variables.items()}
    return from_group(pick_single_values(given.attrs) | named, source, "", options, dims)


def unpack_numbers(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """Give stored numbers as netCDF's conventions mean them: scaled, and NaN where missing."""
    stored = np.asarray(values)
    if stored.dtype.kind not in "iuf":
        return stored
    says_unsigned = np.asarray(attributes.get("_Unsigned", "")).astype(str).item().lower() == "true"
    kind = stored.dtype.str.replace("i", "u") if says_unsigned else stored.dtype

    def as_stored(numbers: Any) -> np.ndarray:
        return np.asarray(numbers).astype(stored.dtype).astype(kind)

    array = stored.astype(kind, copy=False)
    missing = np.zeros(array.shape, bool)
    if array.dtype.kind == "f" and array.itemsize > 2:  # xarray lets this one through
        missing |= array == as_stored(DEFAULT_FILLS["f8"])
    for key in {"_FillValue", "missing_value"}.intersection(attributes):
        missing |= np.isin(array, as_stored(attributes[key]))
    if missing.any():
        array = np.where(missing, np.nan, array)
    if {"scale_factor", "add_offset"}.intersection(attributes):
        scale, offset = attributes.get("scale_factor", 1.0), attributes.get("add_offset", 0.0)
        array = array.astype(float) * scale + offset
    return array
