"""These tests read headers of several rows, and columns of labels."""

import pandas as pd
import pytest

from torchscale import read


@pytest.fixture
def summary(rows):
    """Return pandas' summary of samples: columns (quantity, statistic) and an index (L, T)."""
    samples = [(L, T, A + s * dA, s * T) for L, T, A, dA in rows for s in (1, -1)]
    frame = pd.DataFrame(samples, columns=["L", "T", "cross", "mass"])
    return frame.groupby(["L", "T"]).agg(["mean", "sem", "count"])


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
@pytest.mark.parametrize("change", ["none", "reset", "named", "swapped", "three levels"])
def test_headers_of_several_rows(change, form, summary, tmp_path, check):
    frame = {
        "none": summary,
        "reset": summary.reset_index(),
        "named": summary.rename_axis(columns=["what", "statistic"]),
        "swapped": summary.swaplevel(axis=1),
        "three levels": pd.concat({"run": summary}, axis=1),
    }[change]
    source = frame if form == "frame" else tmp_path / f"table.{form}"
    if form != "frame":
        frame.to_csv(source, index=change != "reset") if form == "csv" else frame.to_excel(source)
    check(read(source, columns="A=cross"))


def test_joined_names_of_a_frame_are_still_found(summary, check):
    check(read(summary, columns="A=cross_mean,dA=cross_sem"))


def test_sizes_as_a_level_of_the_header(summary, tmp_path, check):
    wide = summary["cross"][["mean", "sem"]].unstack("L")
    for frame in (wide, wide.swaplevel(axis=1).sort_index(axis=1)):
        frame.to_csv(tmp_path / "wide.csv")
        check(read(tmp_path / "wide.csv"))
        check(read(frame))


def test_a_name_that_ends_in_s_may_be_an_observable(lines, write, check):
    check(read(write("L x Ps err\n" + lines())))
    check(read(write("L T rho_s err\n" + lines())))


@pytest.mark.parametrize("mark", [" ", ",", "\t"])
@pytest.mark.parametrize("labels", [("binder", "chi"), ("m", "e"), ("U4", "xi/L")])
@pytest.mark.parametrize("order", ["set L T A dA", "L T A dA set", "L T observable A dA"])
def test_a_set_column_of_words(order, labels, mark, lines, write, check):
    def block(label, value):
        cells = {"set": label, "observable": label, "A": value}
        return lines(mark.join(cells.get(name, f"{{{name}}}") for name in order.split()))

    path = write(
        order.replace(" ", mark) + "\n" + block(labels[0], "{A}") + block(labels[1], "9{A}")
    )
    assert read(path).observables == tuple(sorted(labels))
    check(read(path, where={"set": labels[0]}))


@pytest.mark.parametrize(
    "template",
    [
        "run{i} {L} {T} {A} {dA}",
        "{L} {T} {A} {dA} ok",
        "L{L} {L} {T} ising {A} {dA}",
        "a b {L} {T} {A} {dA}",
    ],
)
def test_unused_labels_do_no_harm(template, lines, write, check):
    check(read(write(lines(template))))
