"""This module reads Parquet files."""

import re
from dataclasses import replace

from torchscale.data.readers.formats import arrays
from torchscale.data.readers.formats.nested_records import from_records
from torchscale.data.readers.limits import check_limits
from torchscale.data.readers.nested_names import Keys
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable


def read_parquet(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """Read the columns of a Parquet file. Structs and lists are read as those of JSON are."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.py_buffer(content))
    metadata = file.metadata
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    values = sum(group.column(i).num_values for group in groups for i in range(group.num_columns))
    unpacked = sum(group.total_byte_size for group in groups)
    check_limits(source, columns=metadata.num_columns, numbers=values, bytes=unpacked)
    table = file.read(use_threads=False)
    # pandas stores an index of even steps only as its start, its stop and its step.
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == table.num_rows:
                table = table.append_column(str(index["name"]), pyarrow.array(steps))
    if any(pyarrow.types.is_nested(kind) for kind in table.schema.types):
        check_limits(source, rows=table.num_rows, cells=values)
        return [replace(from_records(table.to_pylist(), source, options), unit="row")]
    # In a categorical column, to_numpy would turn a null into a category.
    kinds = [getattr(kind, "value_type", kind) for kind in table.schema.types]
    columns = [
        column.cast(kind).to_numpy() for column, kind in zip(table.columns, kinds, strict=True)
    ]
    return [arrays.from_nested(list(map(_parse_column_path, table.column_names)), columns, source)]


def _parse_column_path(name: str) -> Keys:
    """Return the keys in a column's name. pandas stores several levels as the text of a tuple."""
    levels = re.findall(r"'([^']*)'", name) if re.fullmatch(r"\('.*'\)", name) else [name]
    return tuple(filter(None, levels)) or (name,)
