"""These tests check the laws that use log A, a roughness, offsets or a frame of their own.

Each law must give the same density and curves by the fast likelihoods and by GPyTorch, follow its
own equations, and prepare its table correctly.
"""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.special import zeta

from torchscale import InputError, LogPosterior, PowerLaw, ScalingData, ScalingGP
from torchscale.model.evaluation.conditioned import Conditioned
from torchscale.model.laws import DistributionLaw, DynamicLaw


class Relative(PowerLaw):
    log_A = True


class NotStock(ScalingGP):
    """Takes the route through GPyTorch."""

    def forward(self, inputs):
        return super().forward(inputs)


LAWS = ["dynamic", "distribution", "offset", "stiffness", "loss", Relative]


def made(points=7, correlated=False, joint=False):
    L, T = np.repeat([8.0, 16, 32, 64], points), np.tile(np.geomspace(0.6, 3, points), 4)
    A = (1.5 - np.tanh(T * L**0.2 - 2)) * np.random.default_rng(0).normal(1, 0.02, len(L))
    labels = np.where(np.arange(len(L)) % 2, "m", "n") if joint else None
    A = np.where(labels == "m", A - 1, A) if joint == "signed" else A
    if not correlated:
        return ScalingData(L, T, A, 0.02, observable=labels)
    decay = 0.5 ** abs(np.subtract.outer(*[np.arange(len(L))] * 2)) * (L[:, None] == L)
    return ScalingData(L, T, A, covariance=4e-4 * decay, observable=labels)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "kind", [{}, {"points": 70}, {"correlated": True}, {"joint": True, "correlated": True}], ids=str
)
def test_the_fast_likelihood_is_that_of_gpytorch(law, kind, scatter, assert_close):
    options = {"law": law, "field_order": 1, "free": ["warp", "a"]}
    fast, general = (
        LogPosterior(made(**kind), **options),
        LogPosterior(NotStock(made(**kind), **options)),
    )
    assert fast.is_fast and not general.is_fast
    raw = scatter(fast).requires_grad_()
    values = [posterior(raw) for posterior in (fast, general)]
    assert_close(*values, rtol=1e-7)
    assert_close(*(torch.autograd.grad(value, raw)[0] for value in values), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("law", LAWS)
def test_curves_and_residuals_are_those_of_gpytorch(law, scatter, assert_close):
    data = made()
    fast, model = LogPosterior(data, law=law), NotStock(data, law=law)
    values = fast.to_values(scatter(fast))
    one, other = (Conditioned(p, 0, values) for p in (fast, LogPosterior(model)))
    L, T = torch.tensor([[12.0, 64, 100], [0.7, 1.1, 2.0]], dtype=torch.float64)
    for evaluate in (
        lambda process: process.predict_observable(L, T, joint=True),
        lambda process: process.predict_observable(L, T),
        lambda process: process.predict_law(L, T),
        lambda process: process.predict_term(0, T),
        lambda process: process.predict_term(1, T),
        lambda process: process.residuals,
        lambda process: [process.compute_held_out_pulls(process.points.L == 16)],
    ):
        for mine, theirs in zip(evaluate(one), evaluate(other), strict=True):
            assert_close(mine, theirs, rtol=1e-6, atol=1e-9)
    model.assign(values)
    mean = model.eval()(torch.stack([L, T], -1)).mean
    assert_close(
        mean.exp() if model.transform.log_A else mean, one.predict_observable(L, T).mean, 1e-7
    )
    assert_close(model.data.A, data.A)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", [ScalingGP, NotStock])
def test_a_case_with_its_own_measurements_is_that_table(law, kind, scatter, assert_close):
    data = made(joint="signed" if law == "dynamic" else True)
    model = kind(data, law=law)
    posterior = LogPosterior(model)
    raw, variation = scatter(posterior, 1), posterior.space.make_variation({}, {})
    A, dA = (data.A * (1 + data.T / 50)).requires_grad_(), (data.dA * data.T).requires_grad_()
    mask = data.T < 2.9
    cases = posterior.cases([variation], mask[None], A[None], dA[None])
    found = posterior.of_cases(cases, raw, torch.tensor([0]))
    labels = np.array(data.observables)[data.observable]
    moved = ScalingData(data.L, data.T, A, dA, observable=labels)
    model.set_data(moved)
    expected = LogPosterior.viewing(model, moved, mask)(raw)
    assert_close(found, expected, 1e-8)
    for pair in zip(*(torch.autograd.grad(v, (A, dA)) for v in (found, expected)), strict=True):
        assert_close(*pair, rtol=1e-6, atol=1e-7)


def test_a_distribution_is_log_normal_about_its_power_law(reference, assert_close):
    data = made()
    p = {"tau": 1.2, "D": 0.4, "roughness": 0.05, "roughness_decay": 1.5, "noise": 0.01}
    p |= {"amplitude0": 0.8, "lengthscale0": 1.3}
    L, s, P, dP = (column.numpy() for column in (data.L, data.T, data.A, data.dA))
    top = np.log(P[L == 64])
    half, x = np.ptp(top) / 2, np.log(s / L**0.4)
    mean = (top.max() + top.min()) / 2 - 1.2 * np.log(s / np.sqrt(0.6 * 3))
    variance = (dP / P) ** 2 + (0.01 * half) ** 2 + (0.05 * (0.6 / s) ** 1.5) ** 2
    covariance = reference.kernel(x, x, x, x, [0.8 * half], [1.3]) + np.diag(variance)
    expected = reference.log_normal(np.log(P) - mean, covariance) - np.log(P).sum()
    posterior = LogPosterior(data, law="distribution", order=0)
    assert_close(posterior.log_likelihood(posterior.to_raw(p)), expected)


@pytest.mark.parametrize("T", [0.97, 1.0, 1.03])
@pytest.mark.parametrize(("control", "power"), [(None, 1), ("temperature", 1), ("coupling", -1)])
def test_the_stiffness_follows_the_flow_equations(T, control, power):
    law = ScalingGP(made(), law="stiffness", control=control).transform
    p = law.initialize(tc=1.0, b=4.0, ell=3.0).values()
    points = law.frame.points(torch.tensor([8.0, 64.0]).double(), torch.tensor([T, T]).double())
    first, last = 2 * (law(points, p).background / (2 / np.pi * T**power)).log().detach()
    lengths = np.array([3.0, 3 + np.log(8) + np.log(1 + np.log(8) / 3) / 2])
    invariant = (np.pi / 4) ** 2 * (1 - T)
    flow = solve_ivp(lambda _, x: invariant - x**2, lengths, [first], rtol=1e-10, atol=1e-12)
    assert float(last) == pytest.approx(flow.y[0, -1], rel=1e-5)


def test_what_a_law_holds_gives_way_to_the_user():
    def held(**options):
        return LogPosterior(made(), law="stiffness", **options).space.fixed.get("lengthscale0")

    assert held() == 1.5 and held(fix={"lengthscale0": 2}) == 2
    assert held(priors={"lengthscale0": "lognormal(0, 1)"}) is None


def test_every_size_has_a_free_offset():
    law, sizes = ScalingGP(made(), law="offset").transform, np.array([8.0, 16, 32, 64])
    wanted = np.array([0.3, -1.0, 0.7, 2.0])
    p = law.values() | {n: torch.tensor(v) for n, v in law.levelled(sizes, wanted[:, None]).items()}
    L = torch.from_numpy(sizes)
    background = law(law.frame.points(L, L * 0 + 1), p).background.detach().numpy()
    assert background - background[-1] == pytest.approx(wanted - wanted[-1])
    assert law.levelled(sizes, 2 * np.log(sizes) + 5 / sizes)["log_term"] == pytest.approx(2)


def test_rows_without_a_logarithm_are_left_out_with_a_note():
    data = made()
    T, A = data.T, data.A
    T[0], A[[5, 6]] = 0.0, A.new_tensor([0.05, -0.01])
    data = ScalingData(data.L, T, A, data.dA)
    kept = DynamicLaw.prepared(data)
    assert len(kept) == 25
    assert [note[:30] for note in kept.provenance.notes] == [
        "Left out 1 of 28 rows, where T",
        "Left out 2 of 27 rows, where A",
    ]
    with pytest.raises(InputError, match="needs T > 0"):
        ScalingGP(data, law="dynamic")
    with pytest.raises(InputError, match="an A of 0 or less"):
        ScalingGP(data.subset(data.T > 0), law="distribution")


def test_values_of_both_signs_are_fitted_as_they_are():
    data = made(joint="signed")
    assert [part.law.log_A for part in ScalingGP(data, law="dynamic").parts] == [False, True]
    assert len(DynamicLaw.prepared(data)) == len(data)


def test_every_step_of_a_series_is_averaged_without_shrinking_its_error():
    L, t = np.repeat([8.0, 16], 2000), np.tile(np.arange(1.0, 2001), 2)
    bins = DynamicLaw.prepared(ScalingData(L, t, t**0.25, 0.01 * t**0.25))
    assert len(bins) < 70 and "logarithmic bins" in bins.provenance.notes[0]
    assert bins.A.numpy() == pytest.approx(bins.T.numpy() ** 0.25, rel=1e-3)
    assert (bins.dA / bins.A).numpy() == pytest.approx(0.01)


def test_a_histogram_that_omits_its_zeros_is_binned_without_bias():
    events, rows = 300_000, []
    for L in (8, 16):
        s = np.random.default_rng(L).zipf(1.5, events)
        s, counts = np.unique(s[s < 100_000], return_counts=True)
        rows.append([0 * s + L, s, counts / events, np.sqrt(counts) / events])
    bins = DistributionLaw.prepared(ScalingData(*np.hstack(rows)))
    pulls = (bins.A - bins.T**-1.5 / zeta(1.5)) / bins.dA
    assert bins.T.max() > 50_000 and pulls.square().mean() < 1.5
