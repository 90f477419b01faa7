"""These fixtures supply small tables, and the model written out again in plain NumPy."""

import numpy as np
import pytest
import torch

from torchscale import ScalingData, artificial_data


def array(tensor):
    return torch.as_tensor(tensor, dtype=torch.float64).detach().cpu().numpy()


class Reference:
    """The Gaussian distribution of A, given a table and the value of every parameter."""

    def __init__(self, data, values, law="power", normalised_by=None):
        self.p = {name: float(array(value)) for name, value in values.items()}
        self.law, self.quoted = law, data.covariance
        self.L, self.T, self.A, self.dA = map(array, (data.L, data.T, data.A, data.dA))
        frame = data if normalised_by is None else normalised_by
        L, T, A = map(array, (frame.L, frame.T, frame.A))
        self.l_min, self.l_max, self.t_ends = L.min(), L.max(), np.array([T.min(), T.max()])
        T, A = T[L.max() == L], A[L.max() == L]
        self.rx, self.ry, self.y0 = np.ptp(T) / 2, np.ptp(A) / 2, (A.min() + A.max()) / 2

    @staticmethod
    def kernel(x1, x2, z1, z2, amplitudes, lengthscales):
        return sum(
            height**2 * np.exp(-0.5 * ((x1[:, None] - z1) / width) ** 2) * np.outer(x2, z2) ** n
            for n, (height, width) in enumerate(zip(amplitudes, lengthscales, strict=True))
        )

    @staticmethod
    def log_normal(residual, covariance):
        misfit = residual @ np.linalg.solve(covariance, residual)
        return -0.5 * (misfit + np.linalg.slogdet(2 * np.pi * covariance)[1])

    def variables(self, L, T):
        """X1, X2, the prefactor, and the mean of A."""
        p = {"c3": 1.0, **self.p}
        p |= {n: 0.0 for n in ("b1", "b2", "g1", "g2", "a", "c2_hat", "log_term") if n not in p}
        t, size, log_size = T - p["tc"], L / self.l_max, np.log(L) / np.log(self.l_max)
        field = t * (1 + p["b1"] * t + p["b2"] * t**2)
        x2 = (L / self.l_min) ** -p["c3"]
        if self.law == "bkt":
            far = np.abs(self.t_ends - p["tc"]).max()
            log_xi = p["b"] * (np.abs(field) ** -p["sigma"] - far ** -p["sigma"])
            x1 = np.sign(field) * size * np.exp(-log_xi)
        else:
            x1 = field * size ** p["c1"] / self.rx
        if self.law == "log":
            x1, x2 = x1 * log_size ** p["c1_hat"], (np.log(L) / np.log(self.l_min)) ** -p["c3"]
        if "warp" in p:
            x1 = np.arcsinh(p["warp"] * x1) / p["warp"]
        scale = size ** p["c2"] * log_size ** p["c2_hat"] * (1 + p["a"] * x2)
        factor = np.exp(p["g1"] * t + p["g2"] * t**2)
        scale = scale * factor
        return (
            x1,
            x2,
            scale,
            scale * self.y0 + p.get("background", 0) + p["log_term"] * np.log(size) * factor,
        )

    def signal(self, left, right):
        """The covariance of the noiseless A between two sets of (L, T)."""
        (x1, x2, s, _), (z1, z2, r, _) = self.variables(*left), self.variables(*right)
        terms = range(sum(name.startswith("amplitude") for name in self.p))
        shapes = ([self.p[f"{name}{n}"] for n in terms] for name in ("amplitude", "lengthscale"))
        return self.ry**2 * np.outer(s, r) * self.kernel(x1, x2, z1, z2, *shapes)

    def learned_noise(self, L, T):
        return (self.ry * self.variables(L, T)[2] * self.p["noise"]) ** 2

    def noise(self):
        errors = np.diag(self.dA**2) if self.quoted is None else array(self.quoted)
        if "correlation" in self.p:
            x1 = self.variables(self.L, self.T)[0]
            decay = np.exp(-np.abs(x1[:, None] - x1) / self.p["correlation"])
            errors = np.outer(self.dA, self.dA) * decay * (self.L[:, None] == self.L)
        errors = errors * self.p.get("error_scale", 1.0) ** 2
        return errors + np.diag(self.learned_noise(self.L, self.T))

    def moments(self):
        """A less its mean, and its covariance."""
        rows = (self.L, self.T)
        return self.A - self.variables(*rows)[3], self.signal(rows, rows) + self.noise()

    def log_density(self):
        return self.log_normal(*self.moments())

    def paper_log_likelihood(self):
        unit = self.ry * self.variables(self.L, self.T)[2]
        residual, covariance = self.moments()
        return self.log_normal(residual / unit, covariance / np.outer(unit, unit))

    def predict(self, L, T):
        """The mean and the covariance of the noiseless A at new points."""
        new = array(L), array(T)
        residual, covariance = self.moments()
        cross = self.signal((self.L, self.T), new)
        gain = np.linalg.solve(covariance, cross).T
        return self.variables(*new)[3] + gain @ residual, self.signal(new, new) - gain @ cross


@pytest.fixture(scope="session")
def reference():
    return Reference


@pytest.fixture(scope="session")
def assert_close():
    """Compares tensors on any device with arrays, in shape as well as in value."""

    def compare(actual, expected, rtol=1e-9, atol=0.0):
        actual, expected = array(actual), array(expected)
        assert actual.shape == expected.shape
        np.testing.assert_allclose(actual, expected, rtol, atol, equal_nan=False)

    return compare


@pytest.fixture
def table(device):
    """Makes an artificial set on the device; if ``correlated``, with a covariance in each size."""

    def make(kind=1, precision=1e-2, points=7, correlated=False, seed=0):
        data = artificial_data(kind, precision, seed, points=points).to(device)
        if not correlated:
            return data
        rows = torch.arange(len(data), device=device, dtype=torch.float64)
        decay = 0.6 ** (rows[:, None] - rows).abs() * (data.L[:, None] == data.L)
        return ScalingData(data.L, data.T, data.A, covariance=precision**2 * decay)

    return make


_EXTRAS = ["warp", "a", "background"]
_MODELS = {
    "order 0": {"order": 0},
    "order 1": {"order": 1},
    "order 2, field order 2": {"order": 2, "field_order": 2},
    "fixed": {"fix": {"c2": 0, "c3": 0.8, "lengthscale0": 0.7, "amplitude1": 0.1, "noise": 0}},
    "priors": {
        "priors": {
            "tc": "uniform(-3, 3)",
            "c1": "normal(1.5, 0.2)",
            "c2": "normal(0, 0.1)",
            "noise": "uniform(0.001, 0.1)",
            "amplitude0": "lognormal(0, 1)",
            "amplitude1": "uniform(0, 0.5)",
        }
    },
    "optional terms": {"free": _EXTRAS, "field_order": 1},
    "bkt": {"law": "bkt", "free": ["sigma", "c2_hat", *_EXTRAS], "field_order": 1},
    "log": {"law": "log", "free": ["c3", "log_term", *_EXTRAS], "field_order": 1},
}


@pytest.fixture(params=_MODELS)
def options(request):
    """Keywords that ``ScalingGP`` and ``LogPosterior`` share, over every kind of model."""
    return _MODELS[request.param]


@pytest.fixture(scope="session")
def scatter():
    """Seeded raw vectors near the centre of a posterior's priors."""

    def draw(posterior, *batch, seed=0):
        centre = posterior.to_raw({})
        offsets = np.random.default_rng(seed).normal(0, 0.2, (*batch, len(centre)))
        return centre + centre.new_tensor(offsets)

    return draw
