"""This module reads classic netCDF files and xarray objects, and unpacks their numbers."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchscale.data.readers.formats.groups import from_group, pick_single_values
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable

# netCDF leaves these in cells that were never written. Bytes have no such value.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def read_netcdf3(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Read the classic format, which xarray writes if it has only SciPy."""
    from scipy.io import netcdf_file

    arrays, dims = {}, {}
    # SciPy's own masking knows only one of the attributes, and it lists them only privately.
    with netcdf_file(io.BytesIO(content), maskandscale=False) as file:
        for name, variable in file.variables.items():
            fill = DEFAULT_FILLS.get(variable.data.dtype.str[1:])
            default = {} if fill is None else {"_FillValue": fill}
            arrays[name] = unpack_numbers(variable.data, default | variable._attributes)
            dims[name] = variable.dimensions
        attributes = pick_single_values(file._attributes)
    for name in [name for name, array in arrays.items() if array.dtype == "S1" and array.ndim]:
        letters = np.ascontiguousarray(arrays[name])  # text has an axis for its letters
        arrays[name] = letters.view(f"S{letters.shape[-1]}")[..., 0]
        dims[name] = dims[name][:-1]
    return from_group(attributes | arrays, source, "", options, dims)


def from_xarray(item: Any, source: str, options: ReadOptions) -> list[RawTable]:
    """Make the tables of an xarray Dataset or DataArray."""
    dataset = item if hasattr(item, "data_vars") else item.to_dataset(name=item.name or "A")
    arrays, dims = {}, {}
    for name, variable in dataset.variables.items():
        arrays[str(name)] = unpack_numbers(variable.values, variable.attrs)
        dims[str(name)] = tuple(map(str, variable.dims))
    return from_group(pick_single_values(item.attrs) | arrays, source, "", options, dims)


def unpack_numbers(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return stored numbers as netCDF's attributes mean them: scaled, and NaN where missing."""
    stored = np.asarray(values)
    if stored.dtype.kind not in "iuf":
        return stored
    says_unsigned = np.asarray(attributes.get("_Unsigned", "")).astype(str).item().lower() == "true"
    kind = stored.dtype.str.replace("i", "u") if says_unsigned else stored.dtype

    def as_stored(numbers: Any) -> np.ndarray:
        return np.asarray(numbers).astype(stored.dtype).astype(kind)

    array = stored.astype(kind, copy=False)
    missing = np.zeros(array.shape, bool)
    if array.dtype.kind == "f" and array.itemsize > 2:  # xarray does not mask the default fill
        missing |= array == as_stored(DEFAULT_FILLS["f8"])
    for key in {"_FillValue", "missing_value"}.intersection(attributes):
        missing |= np.isin(array, as_stored(attributes[key]))
    if missing.any():
        array = np.where(missing, np.nan, array)
    if {"scale_factor", "add_offset"}.intersection(attributes):
        scale, offset = attributes.get("scale_factor", 1.0), attributes.get("add_offset", 0.0)
        array = array.astype(float) * scale + offset
    return array
