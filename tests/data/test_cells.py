"""These tests parse single cells, and find the decimal mark of several."""

import math

import pytest

from torchscale.data.readers.cells import find_decimal_mark, parse_cell


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.0D-03", 1e-3),
        ("1.5-100", 1.5e-100),
        ("−.5", -0.5),
        ("\xa0+2. ", 2),
        ("1.5*^-3", 1.5e-3),
        ("12,066.5", 12066.5),
        ("12\u202f066.5", 12066.5),
        ("np.float64(0.25)", 0.25),
    ],
)
def test_spellings_of_a_number(cell, value):
    assert parse_cell(cell)[0] == value


@pytest.mark.parametrize(
    ("cell", "pair"),
    [
        ("0.123(4)", (0.123, 0.004)),
        ("-0.120(15)", (-0.12, 0.015)),
        ("123(4)", (123, 4)),
        ("12.3(1.4)", (12.3, 1.4)),
        ("1.23(4)e-5", (1.23e-5, 4e-7)),
        ("1.23e-5(4)", (1.23e-5, 4e-7)),
        ("(1.23+/-0.04)e-05", (1.23e-5, 4e-7)),
        ("0.123 +- 0.004", (0.123, 0.004)),
        ("0.123±4e-3", (0.123, 0.004)),
    ],
)
def test_values_with_errors(cell, pair):
    assert parse_cell(cell) == pytest.approx(pair)


@pytest.mark.parametrize("cell", ["", "NaN", "-nan", "-nan(ind)", "N/A", "#DIV/0!", "-"])
def test_missing_values(cell):
    assert math.isnan(parse_cell(cell)[0])


@pytest.mark.parametrize("cell", ["1_0", "0.1.2", "O.5", "1e", "0,5", "1,024", "10²", "5%", "1 2"])
def test_typos_are_not_numbers(cell):
    assert parse_cell(cell) is None


def test_numbers_that_may_be_thousands_only_break_ties():
    assert find_decimal_mark(["1,024", "2,048", "0.5"]) == "."
    assert find_decimal_mark(["2,269", "8"]) == ","
