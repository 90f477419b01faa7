import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.analysis.checks.crosscheck import cross_check
from torchscale.analysis.planning.class_exponents import hold_class_exponents
from torchscale.analysis.request import Request
from torchscale.crosschecks.catalogue import classes_of, find_class
from torchscale.data.scaling_data import Provenance
from torchscale.fitting.estimates import Estimate
from torchscale.model.laws import LAWS
from torchscale.warnings import NotConvergedWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
QUICK = {"order": 0, "field_order": 0, "draws": 0, "scan": False}
POTTS = Path(__file__).parent / "potts10.dat"


def with_estimates(result, dim=None, name="A", **numbers):
    """The cross-checks of a result whose estimates are these (value, error)."""
    generator = torch.Generator().manual_seed(0)
    estimates = {
        n: Estimate(v, e, 0.0, v, None, None, None, False) for n, (v, e) in numbers.items()
    }
    samples = {
        n: v + e * torch.randn(40, generator=generator).double() for n, (v, e) in numbers.items()
    }
    columns = (getattr(result.data, column) for column in ("L", "T", "A", "dA"))
    changed = replace(
        result,
        data=ts.ScalingData(*columns, provenance=Provenance(names=("L", "T", name))),
        options=replace(result.options, dim=dim),
        parameters=result.parameters | estimates,
        samples=result.samples | samples,
        warnings=(),
    )
    return cross_check(changed)


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_crossings_agree_with_a_good_fit_and_not_with_a_wrong_one(saved):
    good = with_estimates(saved)
    assert good.agreement.agree and not good.warnings and "Crossings agree" in str(good)
    tc = good.crossings.parameters["tc"]
    wrong = with_estimates(saved, tc=(tc.value + 5 * tc.total, tc.total))
    assert wrong.agreement.tension == pytest.approx(5 / math.sqrt(2))
    assert codes(wrong) == ["methods-disagree"] and wrong.agreement.agree is False


@pytest.mark.parametrize("seed", range(8))
def test_no_table_makes_the_checks_fail(saved, seed):
    generator = np.random.default_rng(seed)
    L, T = generator.choice([4.0, 8, 9, 16], 36), generator.integers(0, 2 + 3 * seed, 36)
    A = generator.normal(size=36).round(seed % 3)
    data = ts.ScalingData(L, T, A, [None, 1e-9, 0.0, 1.0][seed % 4])
    checked = cross_check(replace(saved, data=data, options=replace(saved.options, dim=1)))
    assert checked.parameters == saved.parameters and checked.agreement.message in checked.to_json()


def test_the_exact_classes_follow_from_the_coulomb_gas():
    for name, states in (("percolation", 1), ("ising", 2), ("potts3", 3), ("potts4", 4)):
        g = 4 - 2 * math.acos(math.sqrt(states) / 2) * 2 / math.pi
        known = find_class(name, 2)
        assert known.c1[0] == pytest.approx(3 - 6 / g)
        assert known.order[0] == pytest.approx(2 - (g + 2) * (g + 6) / (8 * g))


def test_a_class_is_found_by_any_plain_name():
    assert all(find_class(k.name, None) == k for dim in range(1, 9) for k in classes_of(dim))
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
def test_each_kind_of_observable_gives_the_ising_exponents(saved, c2, name):
    result = with_estimates(saved, 2, name, c1=(1.0, 0.01), c2=(c2, 0.002))
    exponents = [result.derived[name].value for name in ("eta", "beta", "gamma")]
    assert exponents == pytest.approx([1 / 4, 1 / 8, 7 / 4])
    assert result.derived["gamma"].total == pytest.approx(0.0175, rel=0.2)
    assert [match.name for match in result.classes if match.compatible] == ["ising-2d"]


def test_the_bkt_law_has_one_class_in_two_dimensions_and_none_in_three():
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
def test_no_exponent_rests_on_hyperscaling_where_it_fails(saved, known, name, c1, c2, expected):
    result = with_estimates(saved, int(known[-2]), name, c1=(c1, 0.01), c2=(c2, 0.01))
    found = {n: e.value for n, e in result.derived.items() if n in ("eta", "beta", "gamma")}
    assert result.classes[0].name == known and result.classes[0].compatible
    assert found == pytest.approx(expected, abs=1e-3)
    assert ("Hyperscaling fails" in result.notes[-1]) == (len(expected) < 3)


@pytest.mark.parametrize("law", ["dynamic", "distribution", "offset", "stiffness"])
def test_a_law_without_crossings_is_not_held_to_them(saved, law, monkeypatch):
    monkeypatch.setitem(LAWS, law, ts.PowerLaw)
    result = with_estimates(replace(saved, model=replace(saved.model, law=law)), 2, c1=(2, 0.1))
    assert (result.crossings, result.agreement, result.warnings) == (None, None, ())
    assert bool(result.classes) == (law == "offset")


@pytest.mark.parametrize("check", ["crossings", "peaks", "one T"])
def test_the_order_of_the_rows_does_not_matter(table, together, check):
    def bump(x, u):
        return np.exp(-((x - 0.6 - u) ** 2) / 2)

    shape = (lambda x, u: np.tanh(x) + u) if check == "crossings" else bump
    data = together(u=table(shape), b=table(shape, seed=1), chi=table(bump, 1.5, seed=2))
    if check == "one T":
        data = data.subset(data.T == 2)

    def estimates(rows):
        labels = np.array(data.observables)[data.observable]
        columns = (np.asarray(column)[rows] for column in (data.L, data.T, data.A, data.dA))
        own = ts.ScalingData(*columns, observable=labels[rows])
        found = ts.crossings(own) if check == "crossings" else ts.fit(own, peaks=check == "peaks")
        both = found.parameters | found.derived
        return [number for _, e in sorted(both.items()) for number in (e.value, e.total)]

    rows = np.arange(len(data))
    for other in (rows[::-1].copy(), np.random.default_rng(0).permutation(rows)):
        assert estimates(other) == pytest.approx(estimates(rows), rel=1e-9)


def test_a_gap_gives_no_eta(saved):
    result = with_estimates(saved, 2, c1=(1.0, 0.01), c2=(-1.0, 0.01))
    assert "eta" not in result.derived and result.classes[0].exponents == {"c1": 1.0}


def test_the_output_says_when_classes_tie_and_when_none_fits(saved):
    tied = with_estimates(saved, 3, c1=(1.55, 0.03))
    tensions = [match["tension"] for match in tied.to_dict()["classes"]]
    assert tensions == sorted(tensions)
    assert tensions[0] == pytest.approx((1 / 0.63002 - 1.55) / 0.03, rel=1e-3)
    assert "ising-3d is nearest" in str(tied) and "cannot tell it apart from xy-3d" in str(tied)
    assert "No known class fits" in str(with_estimates(saved, 3, c1=(0.9, 0.01)))


def test_a_fit_that_did_not_converge_leaves_the_ranking_to_the_crossings(saved):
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


def test_the_ten_state_potts_model_is_of_first_order():
    result = ts.fit(ts.read(POTTS), peaks=True, dim=2)
    tc = result.parameters["tc"]
    assert codes(result) == ["first-order"] and "chi grows as the volume" in str(result)
    assert abs(tc.value - math.log(1 + math.sqrt(10))) < 2 * tc.total


@pytest.mark.parametrize(
    ("name", "fix", "sign"), [("binder", {"c2": 0}, "turns negative"), ("m", {}, "jump")]
)
def test_so_says_the_collapse_of_its_other_observables(name, fix, sign):
    data = ts.read(POTTS)
    data = data.subset(data.observable == data.observables.index(name))
    result = ts.fit(data, dim=2, fix=fix, draws=0, scan=False)
    assert sign in result.warnings[codes(result).index("first-order")].message


@pytest.mark.parametrize(
    ("growth", "c1", "warned"), [(2, 2.0, True), (0, 2.0, False), (2, 1.5, False)]
)
def test_first_order_needs_both_c1_and_a_spike_that_grows(saved, growth, c1, warned):
    L, x = (a.ravel() for a in np.meshgrid([8.0, 12, 16, 24], np.linspace(-4, 4, 9)))
    A = 2 + np.tanh(x) + 2 * (L / 8) ** growth * np.exp(-((x - 1) ** 2))
    result = with_estimates(
        replace(saved, data=ts.ScalingData(L, x / L**2, A, 0.01)), 2, c1=(c1, 0.05)
    )
    assert ("first-order" in codes(result)) == warned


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
