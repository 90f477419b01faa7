"""These fixtures give one small table, write it to files, and check what is read back."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def rows():
    """Return twelve rows (L, T, A, dA)."""
    return [
        (L, T, round(0.5 + 0.4 * float(np.tanh((T - 0.44) * L)), 4), 0.001 * (i + 1))
        for i, L in enumerate((8, 16, 32))
        for T in (0.41, 0.43, 0.45, 0.47)
    ]


@pytest.fixture
def lines(rows):
    """Return a function that formats each row by a template of L, T, A, dA and its position i."""

    def lines(template="{L} {T} {A} {dA}", size=None):
        return "".join(
            template.format(L=L, T=T, A=A, dA=dA, i=i) + "\n"
            for i, (L, T, A, dA) in enumerate(rows)
            if size in (None, L)
        )

    return lines


@pytest.fixture
def write(tmp_path):
    """Return a function that writes text or bytes to a temporary file, and returns its path."""

    def write(content, name="table.dat"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def check(rows):
    """Return a function that asserts that a table holds the twelve rows, or the given ones."""

    def check(data, expected=rows):
        found = np.column_stack([data.L, data.T, data.A, data.dA])
        np.testing.assert_allclose(sorted(found.tolist()), sorted(map(list, expected)), rtol=1e-12)

    return check


@pytest.fixture
def frame(rows):
    """Return the twelve rows as a DataFrame."""
    return pd.DataFrame(rows, columns=["L", "T", "U", "U_err"])
