"""These tests check how a law declares and owns its parameters, and how starts are found."""

import pytest
import torch

from torchscale import (
    InputError,
    LogPosterior,
    Parameter,
    PowerLaw,
    ScalingData,
    ScalingGP,
    artificial_truth,
)
from torchscale.inference.density import value_and_gradient
from torchscale.model.evaluation.starts import mark_search_rows, rank_starts


class ByNu(PowerLaw):
    """The power law, with nu in the place of c1."""

    def declare(self):
        others = [parameter for parameter in super().declare() if parameter.name != "c1"]
        return [*others, Parameter("nu", 1.0, 1.0, positive=True)]

    def forward(self, points, p):
        return super().forward(points, {**p, "c1": 1 / p["nu"]})

    def guesses(self):
        return {"tc": super().guesses()["tc"], "nu": [0.7, 1.2]}


def test_a_users_law_works_in_both_models(table, reference, assert_close):
    data = table()
    model, posterior = ScalingGP(data, law=ByNu), LogPosterior(data, law=ByNu)
    model.transform.nu = 0.625
    expected = reference(data, {**model.values(), "c1": 1.6}).log_density()
    assert_close(model.likelihood(model(*model.train_inputs)).log_prob(data.A), expected)
    assert_close(posterior.log_likelihood(posterior.to_raw(model.values())), expected)


def test_a_fixed_parameter_can_be_set_but_not_to_an_impossible_value(table):
    law = ScalingGP(table(), fix={"tc": 0.1}, priors={"c2": "uniform(-1, 1)"}).transform
    law.tc = 0.2
    assert law.tc.item() == 0.2
    for name, value in [("c1", -1.0), ("c2", 2.0), ("c3", float("nan"))]:
        with pytest.raises(InputError, match=f"{name} cannot be"):
            setattr(law, name, value)


@pytest.mark.parametrize("law", ["bkt", "log"])
def test_logarithms_need_sizes_above_one(law, table):
    data = table()
    with pytest.raises(InputError, match="needs L > 1"):
        LogPosterior(ScalingData(data.L / 8, data.T, data.A, data.dA), law=law)


def test_bkt_is_finite_with_a_point_at_the_transition(table):
    data = table()
    posterior = LogPosterior(data, law="bkt", free=["sigma"])
    raw = posterior.to_raw({"tc": 0.0})
    assert (posterior.to_values(raw)["tc"] == data.T).any()
    assert value_and_gradient(posterior, raw[None])[0].isfinite()


@pytest.mark.parametrize("keywords", [{"width": 0}, {"centre": 0, "positive": True}])
def test_an_impossible_declaration_is_refused(keywords):
    with pytest.raises(ValueError, match="'z' needs"):
        Parameter("z", **keywords)


@pytest.mark.parametrize("kind", [1, 2])
def test_the_best_start_is_near_the_truth(kind, table):
    posterior = LogPosterior(table(kind), order=0)
    starts = rank_starts(posterior, {})
    assert (posterior(starts).diff() <= 1e-9).all()
    best = posterior.to_values(starts[0])
    for name, within in [("tc", 1.0), ("c1", 0.1), ("c2", 0.2)]:
        assert best[name].item() == pytest.approx(artificial_truth(kind)[name], abs=within)


def test_thinning_keeps_every_size_evenly(table):
    data = table(points=100)
    rows = mark_search_rows(LogPosterior(data))
    assert torch.unique(data.L[rows], return_counts=True)[1].tolist() == [30] * 4
