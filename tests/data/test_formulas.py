"""These tests check formulas of columns, and the errors that are propagated through them."""

import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscale import InputError, read
from torchscale.data.formulas import Formula

X, Y, DX, DY = np.array([[0.5, 1.5], [2.0, 0.7], [0.01, 0.02], [0.03, 0.01]])
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "(x*1.5)", "(2e-1+y)"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("(1+abs({}))^{}".format, inner, st.sampled_from(["2", "-0.5", "y"])).map(
            "({})".format
        )
        | st.builds(
            "{}(1+abs({}))".format,
            st.sampled_from(["sqrt", "log", "log10", "sin", "cos", "tanh", "-"]),
            inner,
        )
    ),
    max_leaves=5,
)


@settings(max_examples=100)
@given(FORMULAS)
def test_values_and_errors_agree_with_autograd(text):
    x, y = (torch.tensor(v, requires_grad=True) for v in (X, Y))
    # The text is this test's own, so Python may evaluate it as the reference.
    expected = eval(text.replace("^", "**"), vars(torch) | {"x": x, "y": y}) + 0 * (x + y)
    slopes = torch.autograd.grad(expected.sum(), (x, y))
    formula, values = Formula.parse(text), {"x": X, "y": Y}
    value, error = (
        formula.evaluate(values.get),
        formula.propagate_errors(values, {"x": DX, "y": DY}),
    )
    if np.isfinite(error).all() and expected.isfinite().all():
        np.testing.assert_allclose(value, expected.detach(), atol=1e-12)
        if "abs" not in text or "-" not in text:  # abs has no slope at x - x
            variance = (slopes[0].numpy() * DX) ** 2 + (slopes[1].numpy() * DY) ** 2
            np.testing.assert_allclose(error, np.sqrt(variance), atol=1e-12)


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("size T xi xi_err", lambda L, T, A, dA: (L, T, A * L, dA * L), "A=xi/L"),
        ("L T xi error", lambda L, T, A, dA: (L, T, A * L, dA * L), "A=xi/L,dA=error"),
        ("L beta m dm", lambda L, T, A, dA: (L, 1 / T, A, dA), "T=1/beta"),
        ("N T m dm", lambda L, T, A, dA: (L * L, T, A, dA), "L=sqrt(N)"),
        ("L T U U_std n", lambda L, T, A, dA: (L, T, A, 3 * dA, 9), "dA=U_std/sqrt(n)"),
        ("L T <m^2> err", lambda L, T, A, dA: (L, T, A**2, 2 * A * dA), "A=<m^2>^0.5"),
        ("L T x", lambda L, T, A, dA: (L, T, f"{-2 * A}±{2 * dA}"), "A=-x/2"),
        ("L T xi/L err", lambda *row: row, "A=xi/L"),
        ("", lambda L, T, A, dA: (L, T, A * L, dA * L), "A=$3/L,dA=$4/L"),
        ("", lambda L, T, A, dA: (L, 1 / T, A * L, dA * L), "A=$3/L,T=1/T"),
    ],
)
def test_expressions_as_roles(header, row, columns, rows, write, check):
    text = "\n".join(" ".join(map(str, row(*values))) for values in rows)
    check(read(write(f"{header}\n{text}"), columns=columns))


def test_parameters_of_the_path_are_columns(rows, write, check):
    paths = [write(f"xi dxi\n{A * L} {dA * L}", f"L{L}_beta{1 / T}.dat") for L, T, A, dA in rows]
    data = read(paths, columns="T=1/beta,A=xi/L")
    check(data)
    assert "independent" in data.provenance.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A/mm", "no such column as 'mm'"),
        ("A/(L-8)", "line 2: .*not a finite number for A = .*, L = 8"),
        ("sqrt(-A)", "line 2: .*not a finite number"),
        ("A^9^9^9^9*9^9^9^9", "not a finite number"),
        ("A*", "do not fit together"),
        ("A L", "do not fit together"),
        ("open(A)", "unknown function 'open'"),
        ("__import__('os')", "unknown function"),
        ("A.__class__", "no such column"),
        ("(" * 300 + "A", "200 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_faults(text, message, lines, write):
    with pytest.raises(InputError, match=message):
        read(write("L T A dA\n" + lines()), columns={"A": text})


PIECES = [*"LTA+-*/^() .$,e_[]01", "dA", "**", "sqrt(", "pi", "1e999", "$3", "007", "²", "\n"]


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
@settings(max_examples=100)
@given(
    st.sampled_from(["L", "T", "A", "dA", "set"]),
    st.lists(st.sampled_from(PIECES), max_size=8).map("".join) | st.text(max_size=8),
)
def test_any_text_gives_data_or_an_input_error(role, text):
    table = {"L": [8, 8, 16, 16], "T": [1, 2, 1, 2], "A": [1, 2, 0, 3], "dA": [0.1] * 4}
    with contextlib.suppress(InputError):
        assert len(read(table, columns={role: text})) <= 4
