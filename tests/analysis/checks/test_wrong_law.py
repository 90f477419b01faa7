"""These tests give exact curves of other laws to the check wrong-law."""

import numpy as np

from torchscale.analysis.checks.wrong_law import check_law, check_power_law
from torchscale.data.scaling_data import Provenance


def test_a_growth_over_decades_calls_for_the_dynamic_law(make_table, assert_warns):
    def check(last_time):
        def grow(L, T):
            return np.sqrt(L * np.tanh(T / L))

        return list(check_power_law(make_table(grow, T=np.geomspace(1, last_time, 12)), 1.0, 1.0))

    assert_warns(check(22), "wrong-law", "Try --law dynamic.")
    assert check(18) == []


def test_a_stiffness_that_falls_slowly_calls_for_its_law(make_table, assert_warns):
    def check(power, name="helicity"):
        def fall(L, T):
            return 1.1 * 2 / np.pi * (2 - T) * (L / 32) ** -power

        names = Provenance(names=("L", "T", name))
        data = make_table(fall, T=np.linspace(0.8, 1.2, 9), provenance=names)
        return list(check_power_law(data, 1.0, 1.0))

    assert_warns(check(0.1), "wrong-law", "Try --law stiffness.")
    assert check(0.2) == []
    assert check(0.1, name="A") == []


def test_curves_that_only_lie_end_to_end_have_not_collapsed(
    make_fit, make_table, place_model, assert_warns
):
    """The sizes double and the times span a factor of 4, so they overlap in T / L^z up to z = 2."""
    data = make_table(lambda L, T: np.sqrt(T), T=np.geomspace(1, 4, 6))

    def check(z):
        return list(check_law(make_fit(place_model(data, {"z": (z, 0.01)}, law="dynamic", fix={}))))

    assert_warns(check(2.1), "wrong-law", "No two sizes overlap")
    assert check(1.9) == []
