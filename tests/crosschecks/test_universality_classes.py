"""These tests cover the catalogue of universality classes, and how a fit is ranked against it."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import torchscale as ts
from torchscale.analysis.checks.crosscheck import cross_check
from torchscale.analysis.planning.class_exponents import hold_class_exponents
from torchscale.analysis.request import Request
from torchscale.crosschecks.catalogue import find_class, list_classes
from torchscale.warnings import NotConvergedWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
QUICK = {"order": 0, "field_order": 0, "draws": 0, "scan": False}


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_exact_classes_follow_from_the_coulomb_gas():
    for name, states in (("percolation", 1), ("ising", 2), ("potts3", 3), ("potts4", 4)):
        g = 4 - 2 * math.acos(math.sqrt(states) / 2) * 2 / math.pi
        known = find_class(name, 2)
        assert known.c1[0] == pytest.approx(3 - 6 / g)
        assert known.order[0] == pytest.approx(2 - (g + 2) * (g + 6) / (8 * g))


def test_a_class_is_found_by_any_plain_name():
    assert all(find_class(k.name, None) == k for dim in range(1, 9) for k in list_classes(dim))
    assert {find_class(name, 3).name for name in ("Ising", "3D Ising", "ising3d")} == {"ising-3d"}
    assert [find_class(name, None).name for name in ("O(3)", "3-state Potts")] == [
        "heisenberg-3d",
        "potts3-2d",
    ]
    for name, dim, message in (
        ("ising", None, "--dim"),
        ("ising-2d", 3, "dim is 3"),
        ("isin", 2, "mean"),
    ):
        with pytest.raises(ts.InputError, match=message):
            find_class(name, dim)


@pytest.mark.parametrize(
    ("c2", "name"), [(-1 / 8, "A"), (7 / 4, "A"), (-1 / 4, "A"), (15 / 8, "A"), (7 / 4, "chi")]
)
def test_each_kind_of_observable_gives_the_ising_exponents(with_estimates, saved, c2, name):
    result = with_estimates(saved, 2, name, c1=(1.0, 0.01), c2=(c2, 0.002))
    exponents = [result.derived[name].value for name in ("eta", "beta", "gamma")]
    assert exponents == pytest.approx([1 / 4, 1 / 8, 7 / 4])
    assert result.derived["gamma"].total == pytest.approx(0.0175, rel=0.2)
    assert [match.name for match in result.classes if match.compatible] == ["ising-2d"]


def test_the_bkt_law_has_one_class_in_two_dimensions_and_none_in_three(
    with_estimates,
):
    result = ts.Result.load(Path(__file__).parents[1] / "fixtures" / "released" / "bkt")
    two, three = (with_estimates(result, dim) for dim in (2, 3))
    assert [match.name for match in two.classes] == ["xy-2d"] and "beta" not in two.derived
    assert (three.classes, three.agreement.agree) == ((), None)


@pytest.mark.parametrize(
    ("known", "name", "c1", "c2", "expected"),
    [
        ("mean-field-3d", "m", 2, -1, {"beta": 0.5}),
        ("mean-field-3d", "chi", 2, 2, {"gamma": 1, "eta": 0}),
        ("mean-field-4d", "m", 2, -1, {"beta": 0.5, "gamma": 1, "eta": 0}),
        ("mean-field-5d", "m", 2.5, -1.25, {"beta": 0.5, "gamma": 1}),
        ("directed-percolation-1d", "m", 0.9117, -0.2521, {"beta": 0.2765}),
        ("directed-percolation-1d", "chi", 0.9117, 0.4959, {"beta": 0.2765}),  # the variance
        ("directed-percolation-1d", "chi", 0.9117, 2.0766, {"gamma": 2.2777}),
        ("directed-percolation-2d", "chi", 1 / 0.734, 1.6 / 0.734, {"gamma": 1.6}),
    ],
)
def test_no_exponent_rests_on_hyperscaling_where_it_fails(
    with_estimates, saved, known, name, c1, c2, expected
):
    result = with_estimates(saved, int(known[-2]), name, c1=(c1, 0.01), c2=(c2, 0.01))
    found = {n: e.value for n, e in result.derived.items() if n in ("eta", "beta", "gamma")}
    assert result.classes[0].name == known and result.classes[0].compatible
    assert found == pytest.approx(expected, abs=1e-3)
    assert ("Hyperscaling fails" in result.notes[-1]) == (len(expected) < 3)


def test_a_gap_gives_no_eta(with_estimates, saved):
    result = with_estimates(saved, 2, c1=(1.0, 0.01), c2=(-1.0, 0.01))
    assert "eta" not in result.derived and result.classes[0].exponents == {"c1": 1.0}


def test_the_output_says_when_classes_tie_and_when_none_fits(with_estimates, saved):
    tied = with_estimates(saved, 3, c1=(1.55, 0.03))
    tensions = [match["tension"] for match in tied.to_dict()["classes"]]
    assert tensions == sorted(tensions)
    assert tensions[0] == pytest.approx((1 / 0.63002 - 1.55) / 0.03, rel=1e-3)
    assert "ising-3d is nearest" in str(tied) and "cannot tell it apart from xy-3d" in str(tied)
    assert "No known class fits" in str(with_estimates(saved, 3, c1=(0.9, 0.01)))


def test_a_fit_that_did_not_converge_leaves_the_ranking_to_the_crossings(with_estimates, saved):
    failed = replace(with_estimates(saved, c1=(1.49, 1e-9)), warnings=(NotConvergedWarning("No"),))
    ranked = cross_check(replace(failed, options=replace(failed.options, dim=2)))
    assert ranked.classes[0].name == "potts4-2d" and "did not converge" in ranked.notes[-1]


def test_a_class_holds_both_exponents_and_sharpens_tc():
    L, x = (a.ravel() for a in np.meshgrid([8.0, 16, 32], np.linspace(-1, 1, 9)))
    A = L**1.75 * np.exp(x) * (1 + 0.01 * np.random.default_rng(0).standard_normal(27))
    data = ts.ScalingData(L, 0.44 + x / L, A, 0.01 * A)
    free, held = ts.fit(data, **QUICK), ts.fit(data, universality="ising", dim=2, **QUICK)
    assert held.options.fix == {"c1": 1, "c2": 1.75} and held.derived["gamma"].fixed
    assert held.parameters["tc"].total < free.parameters["tc"].total / 1.5
    assert held.classes[0].name == "ising-2d"  # by the crossings
    with pytest.raises(ts.InputError, match="fixes c1"):
        ts.fit(data, universality="ising-2d", fix={"c1": 2})


def test_a_class_with_a_well_known_omega_holds_it_unless_it_is_freed(saved):
    def held(**more):
        options = ts.Options(universality="ising-3d", fix={"c2": 0}, **more)
        return hold_class_exponents(Request(saved.data, options, None)).fix

    assert held() == pytest.approx({"c1": 1 / 0.63002, "c2": 0, "c3": 0.832})
    assert "c3" not in held(free="c3") | held(order=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "columns", "fix", "name"),
    [
        ("ising2d/ising-square-B.dat", None, {"c2": 0}, "ising-2d"),
        ("ising2d/ising-square-M.dat", None, {}, "ising-2d"),
        ("ising2d/ising-square-X.dat", None, {}, "ising-2d"),
        ("potts3/*.dat", "T=1,A=8,dA=10", {"c2": 0}, "potts3-2d"),
        ("percolation2d/*.dat", None, {}, "percolation-2d"),
    ],
)
def test_public_data_are_in_their_class(outside_data, files, columns, fix, name):
    result = ts.fit(ts.read(str(outside_data / files), columns=columns), fix=fix, dim=2, draws=0)
    assert result.classes[0].name == name and "first-order" not in codes(result)


@pytest.mark.slow
def test_our_3d_ising_data_are_in_theirs():
    result = ts.fit(ts.read(ts.example_path()), fix={"c2": 0}, dim=3, draws=0)
    assert [match.name for match in result.classes if match.compatible] == ["ising-3d"]
    assert result.agreement.agree
