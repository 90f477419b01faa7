"""MATLAB's files."""

import io
import math

import numpy as np

from torchscale.data.readers.formats.groups import from_group
from torchscale.data.readers.read_options import ReadOptions
from torchscale.data.readers.table import RawTable, check_limits


def read_matlab(content: bytes, source: str, options: ReadOptions) -> list[RawTable]:
    """The variables of a .mat file up to version 7. Later ones are HDF5."""
    from scipy.io import loadmat, whosmat

    check_limits(source, numbers=sum(math.prod(s) for _, s, _ in whosmat(io.BytesIO(content))))
    variables = loadmat(io.BytesIO(content), squeeze_me=True).items()
    return from_group({n: np.asarray(v) for n, v in variables if n[0] != "_"}, source, "", options)
