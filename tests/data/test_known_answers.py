"""These tests fit files as simulations write them, and recover the known tc and exponent."""

from pathlib import Path

import pytest

from torchscale import InputError, fit, read

INPUTS = Path(__file__).parent / "inputs"
CASES = [
    ("zero-errors-saturated.dat", {}, 245, 0.4, 0.75),
    ("duplicated-rows.dat", {}, 44, 0.1, 2 / 3),
    ("sinter-two-biases.csv", {"where": "eta=1"}, 28, 0.103, 2 / 3),
    ("unlabelled-blocks.dat", {"block_sizes": "8,16,32,64"}, 60, 0.4, 0.75),
    ("rectangular-size-comment.csv", {}, 52, 1.5, 1),
    ("counts.jsonl", {}, 36, 0.1, 2 / 3),
    ("counts-json5-lines.json", {"columns": "L=shape.2"}, 36, 0.1, 2 / 3),
    ("carlo-results.json", {"columns": "A=BinderRatio"}, 28, 1.5, 1),
    ("t-in-file-name", {"average": True}, 21, 1.5, 1),
    ("three-header-rows.csv", {"where": "r=0.1", "columns": "A=cross"}, 52, 0.4, 0.75),
    ("plural-names.h5", {}, 52, 1.5, 1),
    ("moments-only.dat", {"columns": "A=m4/m2^2"}, 52, 1.5, 1),
]


@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
@pytest.mark.parametrize(("name", "options", "rows", "tc", "c1"), CASES, ids=[c[0] for c in CASES])
def test_the_fit_finds_the_truth(name, options, rows, tc, c1):
    data = read(INPUTS / name, **options)
    assert len(data) == rows
    # A saturating curve needs the comparison of models; the others are plain collapses.
    plain = {} if name.startswith("zero") else {"order": 0, "field_order": 0}
    found = fit(data, fix={"c2": 0}, draws=0, scan=False, **plain).parameters
    for key, truth in (("tc", tc), ("c1", c1)):
        assert abs(found[key].value - truth) < 3 * found[key].sd < 0.5 * truth


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sinter-two-biases.csv", "'eta'.* is 1, 100. Add --where eta=1 "),
        ("unlabelled-blocks.dat", "15 sizes between 0.34 and 0.46. Add --block-sizes"),
        ("counts-json5-lines.json", "Add --columns L=shape.2 "),
        ("three-header-rows.csv", "Add --columns A=cross --where r=0.1 "),
    ],
)
def test_an_unclear_file_stops(name, message):
    with pytest.raises(InputError, match=message):
        read(INPUTS / name)
