"""These tests give made-up curves and exponents to the check no-transition."""

import numpy as np

from torchscale.analysis.checks.transition import check_transition


def test_c1_must_make_the_largest_size_clearly_sharper(make_fit, place_model, assert_warns):
    """The sizes span a factor of 4, and 4^0.082 is the least sharpening, 1.12."""

    def check(c1):
        return list(check_transition(make_fit(place_model(at={"c1": (c1, 0.001)}))))

    assert_warns(check(0.075), "no-transition")
    assert check(0.09) == []


def test_parallel_curves_show_no_transition_unless_they_collapse_well(
    make_fit, make_table, place_model, assert_warns
):
    parallel = make_table(lambda L, T: 5 * T + 1 / L)

    def check(c1, tc=(0.0, 0.001), **goodness):
        fit = make_fit(place_model(parallel, {"tc": tc, "c1": c1}), goodness=goodness)
        return list(check_transition(fit))

    assert check(c1=(0.2, 0.03)) == []
    assert_warns(check(c1=(0.2, 0.05)), "no-transition")
    assert_warns(check(c1=(0.2, 0.03), tc=(0.2, 0.001)), "no-transition")
    assert_warns(check(c1=(0.2, 0.03), smoothness=0.9, scatter=3.0), "no-transition")


def test_curves_that_cross_show_a_transition_however_vague_c1_is(make_fit, make_table, place_model):
    crossing = make_table(lambda L, T: np.tanh(T * L))
    assert list(check_transition(make_fit(place_model(crossing, {"c1": (1.0, 0.5)})))) == []
