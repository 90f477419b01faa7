"""Classic netCDF files and xarray objects, and netCDF's conventions for stored numbers."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchscale.data.readers.formats.groups import from_group, pick_single_values
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable


def read_netcdf3(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """The classic format, which xarray writes if it has only SciPy."""
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(content), maskandscale=True) as file:
        named = {name: variable[...] for name, variable in file.variables.items()}
        dims = {name: variable.dimensions for name, variable in file.variables.items()}
    for name in [name for name, array in named.items() if array.dtype == "S1" and array.ndim]:
        letters = np.ascontiguousarray(named[name])  # text has an axis for its letters
        named[name], dims[name] = letters.view(f"S{letters.shape[-1]}")[..., 0], dims[name][:-1]
    return from_group(named, source, "", options, dims)


def from_xarray(given: Any, source: str, options: ReadOptions) -> list[RawTable]:
    """A Dataset or a DataArray."""
    whole = given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or "A")
    named = {str(name): unpack_numbers(v.values, v.attrs) for name, v in whole.variables.items()}
    dims = {str(name): tuple(map(str, v.dims)) for name, v in whole.variables.items()}
    return from_group(pick_single_values(given.attrs) | named, source, "", options, dims)


def unpack_numbers(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """Stored numbers as netCDF's conventions mean them: with NaN for a fill value, and scaled."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        return array
    for key in {"_FillValue", "missing_value"}.intersection(attributes):
        if (missing := np.isin(array, np.asarray(attributes[key]).astype(array.dtype))).any():
            array = np.where(missing, np.nan, array)
    if {"scale_factor", "add_offset"}.intersection(attributes):
        array = array * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return array
