"""These tests give nu, omega, eta and z to a fit, in the place of c1, c3 and c2."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchscale as ts
from torchscale.analysis.exponent_names import translate_exponents
from torchscale.fitting.options import Options
from torchscale.model.mapped_prior import Conversion
from torchscale.model.priors import as_prior


def table(**powers):
    """An exact collapse for each name, with that c2."""
    L = np.repeat([8.0, 16, 32], 9)
    x = np.tile(np.linspace(-1, 1, 9), 3)
    A = np.concatenate([L**c2 * (2 + np.tanh(x)) for c2 in powers.values()])
    columns = (np.tile(c, len(powers)) for c in (L, 2 + x / L))
    return ts.ScalingData(*columns, A, 1e-3 * A, observable=np.repeat(list(powers), len(L)))


@pytest.mark.parametrize(
    ("powers", "options", "expected"),
    [
        ({"y": 0}, {"fix": {"nu": 0.5, "omega": 2}}, {"c1": 2, "c3": 2}),
        ({"y": 1.75}, {"fix": {"eta": 0.25}}, {"c2": 1.75}),
        ({"y": -0.125}, {"fix": {"eta": 0.25}, "dim": 2}, {"c2": -0.125}),
        ({"y": -1.04}, {"fix": {"eta": 0.04}, "universality": "ising-3d"}, {"c2": -1.04}),
        ({"y": -1.6}, {"fix": {"z": 1.58}}, {"c2": -1.58}),
        ({"y": 2.1}, {"fix": {"z": 2.17}}, {"c2": 2.17}),
        (
            {"m": -0.52, "chi": 1.96, "U": 0},
            {"fix": {"eta": 0.04}, "dim": 3},
            {"c2_m": -0.52, "c2_chi": 1.96},
        ),
        ({"y": 1}, {"fix": {"z": 2}, "law": "dynamic"}, {"z": 2}),
    ],
)
def test_a_held_exponent_becomes_the_models_own(powers, options, expected):
    assert translate_exponents(table(**powers), Options(**options))[0].fix == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("powers", "options", "cause"),
    [
        ({"y": -0.125}, {"fix": {"eta": 0.25}}, "only with --dim"),
        ({"y": 0}, {"fix": {"eta": 0.04, "c2": 0}, "dim": 3}, "no observable with a free c2"),
        ({"y": 0}, {"fix": {"nu": 1, "c1": 1}}, "nu and c1 both set c1"),
        ({"y": 0}, {"fix": {"nu": 0}}, "nu must be positive"),
        ({"y": 0}, {"fix": {"nu": 1}, "law": "bkt"}, "unknown parameter 'nu'"),
        ({"m": -0.5, "chi": 2}, {"priors": {"eta": "normal(0,1)"}, "dim": 3}, "eta_chi or eta_m"),
        ({"m": -0.5, "chi": 2}, {"fix": {"critical_value": 1}}, "critical_value_chi or"),
    ],
)
def test_a_name_that_does_not_apply_is_refused(powers, options, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.fit(table(**powers), **options)


def test_a_laws_own_nu_stays_its_own():
    class WithNu(ts.PowerLaw):
        def declare(self):
            return [*super().declare(), ts.Parameter("nu", 1.0)]

    posterior = ts.LogPosterior(table(y=0), law=WithNu, fix={"nu": 0.5})
    assert "c1" in posterior.names and "nu" not in posterior.names


@pytest.mark.parametrize(
    ("prior", "of_nu"),
    [
        ("normal(0.7, 0.1)", stats.norm(0.7, 0.1)),
        ("uniform(0.5, 0.9)", stats.uniform(0.5, 0.4)),
        (torch.distributions.Gamma(50.0, 70.0), stats.gamma(50, scale=1 / 70)),
    ],
)
def test_a_prior_on_nu_is_a_prior_on_nu(prior, of_nu):
    posterior = ts.LogPosterior(table(y=0), order=0, priors={"nu": prior})
    raw = torch.zeros(4001, len(posterior.names), dtype=torch.float64)
    raw[:, posterior.names.index("c1")] = torch.linspace(-12, 12, 4001)
    weights = posterior.space(raw)[1].softmax(0)
    nu = 1 / posterior.to_values(raw)["c1"]
    assert float(weights @ nu) == pytest.approx(of_nu.mean(), abs=1e-4)
    assert float(weights @ nu**2) == pytest.approx(of_nu.moment(2), abs=1e-4)


@given(st.floats(-1e3, 1e3), st.sampled_from([-1.0, -0.5, 1.0]), st.floats(-2, 2))
def test_a_converted_prior_survives_as_text(shift, scale, value):
    prior = as_prior("c2", Conversion(shift, scale).write("normal(0.25, 0.5)"))
    expected = stats.norm(shift + 0.25 * scale, 0.5 * abs(scale))
    at = torch.tensor(shift + value, dtype=torch.float64)
    assert float(prior.log_prob(at)) == pytest.approx(expected.logpdf(float(at)))
    assert float(prior.cdf(at)) == pytest.approx(expected.cdf(float(at)), abs=1e-9)


def test_the_crossings_take_omega():
    data = ts.read(ts.example_path())
    found = ts.crossings(data, fix={"omega": 0.83})
    assert found.to_dict() == ts.crossings(data, fix={"c3": 0.83}).to_dict()
    assert found.derived["critical_value"] == found.parameters["a"]
    assert [row[0] for row in found.limits_table().rows] == ["tc", "c1", "nu", "critical_value"]
