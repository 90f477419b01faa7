"""These tests hold the dense and the Fourier likelihoods to NumPy and to one another."""

import math

import numpy as np
import pytest
import torch

from torchscale.data.covariance import BlockGroup
from torchscale.model import likelihoods
from torchscale.model.likelihoods import Problem, Query, System, features, fourier
from torchscale.model.likelihoods.autograd import solve_differentiably
from torchscale.model.likelihoods.correlated import predict_correlated, solve_correlated
from torchscale.model.likelihoods.dense import predict_dense, solve_dense
from torchscale.model.likelihoods.features import count_harmonics, make_basis
from torchscale.model.likelihoods.problem import stack_powers

EPSILON = np.finfo(float).eps


def make_problem(device, order=1, points=40, error=0.1, lengthscale=0.5, seed=0):
    """Values that are drawn from the process itself, at uneven places."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-1, 1, points) + rng.normal(), rng.choice([1, 0.6, 0.3, 0.1], points)
    amplitudes = np.exp([rng.normal(0, 1.5), *rng.normal(-2, 2, order)])
    lengthscales = lengthscale * np.exp([0, *rng.normal(0, 0.2, order)])
    errors = error * amplitudes.max() * rng.uniform(0.5, 2, points)
    y = errors * rng.normal(size=points)
    for n in range(order + 1):
        phases = np.outer(x1, rng.normal(size=50) / lengthscales[n]) + rng.uniform(0, 6.3, 50)
        y += amplitudes[n] * x2**n * np.cos(phases).sum(1) / 5
    fields = (x1, x2 if order else None, y, errors**2, amplitudes, lengthscales)
    return Problem(*(f if f is None else torch.tensor(f, device=device) for f in fields))


def log_likelihood(problem):
    return likelihoods.compute_log_likelihood(System((problem,)))


def prediction(problem, x1, weights, joint=False):
    return likelihoods.predict(System((problem,)), Query(0, x1[None], weights[None], joint))


def dense_log_likelihood(problem):
    return solve_differentiably(solve_dense, System((problem,)))


def dense_prediction(problem, x1, weights, joint):
    return predict_dense(System((problem,)), Query(0, x1[None], weights[None], joint))


def fourier_log_likelihood(problem, harmonics):
    def solve(system, wanted):
        (own,) = system.problems
        return fourier.solve_fourier(own, wanted, make_basis(own, harmonics, own.x1))

    return solve_differentiably(solve, System((problem,)))


def fourier_prediction(problem, x1, weights, joint, harmonics):
    basis = make_basis(problem, harmonics, torch.cat([problem.x1, x1]))
    return fourier.predict_fourier(problem, Query(0, x1[None], weights[None], joint), basis)


def by_blocks(system):
    def solve(own, wanted):
        return solve_correlated(own, wanted, [make_basis(p, 40, p.x1) for p in own.problems])

    return solve_differentiably(solve, system)


def needed(problem):
    return count_harmonics(problem.x1.detach(), problem.lengthscales.detach(), 10_000)


def by_fourier(problem):
    return fourier_log_likelihood(problem, needed(problem))


def with_gradients(form, problem):
    leaves = [f if f is None else f.clone().requires_grad_() for f in problem]
    value = form(Problem(*leaves))
    return [value.detach(), *torch.autograd.grad(value.sum(), [f for f in leaves if f is not None])]


def stacked(problems):
    fields = zip(*problems, strict=True)
    return Problem(*(None if f[0] is None else torch.stack(f) for f in fields))


@pytest.fixture
def covariance_of(reference):
    def build(problem):
        x1, x2, _, variance, amplitudes, lengthscales = (
            np.ones(len(problem.y)) if f is None else f.cpu().numpy() for f in problem[:6]
        )
        return reference.kernel(x1, x2, x1, x2, amplitudes, lengthscales) + np.diag(variance)

    return build


forms = pytest.mark.parametrize("form", [dense_log_likelihood, by_fourier])


@forms
@pytest.mark.parametrize("order", range(4))
def test_value_and_gradient(form, order, device, reference, covariance_of, assert_close):
    problem = make_problem(device, order, points=6, error=0.3)
    expected = reference.log_normal(problem.y.cpu().numpy(), covariance_of(problem))
    assert_close(form(problem), expected, 1e-11)
    leaves = [f if f is None else f.requires_grad_() for f in problem]
    assert torch.autograd.gradcheck(lambda *f: form(Problem(*f)), leaves, eps=1e-7)


@pytest.mark.parametrize(
    "form", [likelihoods.compute_log_likelihood, by_blocks], ids=["dense", "fourier"]
)
def test_two_processes_with_noise_in_blocks(form, device, reference, covariance_of, assert_close):
    problems = [make_problem(device, points=n, error=0.3, seed=n) for n in (3, 4)]
    rows = [torch.tensor(r, device=device) for r in ([[0, 5], [3, 1]], [[6, 2, 4]])]
    rng = np.random.default_rng(0)
    roots = [torch.tensor(rng.normal(0, 0.3, (*r.shape, r.shape[1])), device=device) for r in rows]

    def system(*fields):
        blocks = tuple(BlockGroup(r, root @ root.mT) for r, root in zip(rows, fields, strict=False))
        return System((Problem(*fields[2:10]), Problem(*fields[10:])), blocks)

    fields = [*roots, *problems[0], *problems[1]]
    sigma = np.zeros((7, 7))
    sigma[:3, :3], sigma[3:, 3:] = map(covariance_of, problems)
    for group in system(*fields).blocks:
        for own, matrix in zip(*(part.cpu().numpy() for part in group), strict=True):
            sigma[np.ix_(own, own)] += matrix
    y = torch.cat([problem.y for problem in problems]).cpu().numpy()
    assert_close(form(system(*fields)), reference.log_normal(y, sigma), 1e-10)
    query = Query(1, problems[1].x1[None], stack_powers(problems[1].x2, 2)[None])
    bases = [make_basis(problem, 40, problem.x1) for problem in problems]
    fast, dense = (
        predict_correlated(system(*fields), query, bases),
        predict_dense(system(*fields), query),
    )
    assert_close(torch.stack(fast), torch.stack(dense), 1e-8)
    leaves = [field if field is None else field.requires_grad_() for field in fields]
    assert torch.autograd.gradcheck(lambda *f: form(system(*f)), leaves, eps=1e-7, fast_mode=True)


@forms
def test_terms_may_share_a_lengthscale(form, device, assert_close):
    problem = make_problem(device, order=3)
    one = problem.lengthscales[:1]
    shared, apart = (
        with_gradients(form, problem._replace(lengthscales=x)) for x in (one, one.repeat(4))
    )
    for ours, theirs in zip(shared, [*apart[:-1], apart[-1].sum()[None]], strict=True):
        assert_close(ours, theirs, 1e-7, 1e-9)


@forms
def test_a_second_derivative_is_an_error_rather_than_zero(form, device):
    problem = make_problem(device)
    problem.y.requires_grad_()
    with pytest.raises(RuntimeError, match="no second derivative"):
        (slope,) = torch.autograd.grad(form(problem), problem.y, create_graph=True)
        torch.autograd.grad(slope.sum(), problem.y)


@forms
@pytest.mark.parametrize("order", range(3))
def test_a_batch_of_data_sets_equals_its_members(form, order, device, assert_close):
    problems = [make_problem(device, order, lengthscale=0.2 + s / 4, seed=s) for s in range(4)]
    together = with_gradients(form, stacked([stacked(problems[:2]), stacked(problems[2:])]))
    apart = zip(*(with_gradients(form, problem) for problem in problems), strict=True)
    for batch, members in zip(together, apart, strict=True):
        assert_close(batch.flatten(0, 1), torch.stack(members), 1e-8, 1e-9)


def assert_forms_agree(problem, condition, largest_variance):
    """In value, gradient and prediction, to the round-off of a solve with this condition."""
    round_off = EPSILON * (100 + condition)
    dense, fast = (with_gradients(form, problem) for form in (dense_log_likelihood, by_fourier))
    assert abs(fast[0] - dense[0]) < 10 * round_off
    # Positive inputs are learned as logarithms, by which each gradient has terms of order one.
    units = [1.0] * (len(dense) - 4) + list(problem[3:6])
    for ours, theirs, unit in zip(fast[1:], dense[1:], units, strict=True):
        assert ((ours - theirs) * unit).norm() < 30 * round_off * (1 + (theirs * unit).norm())

    x1 = torch.linspace(-0.1, 1.1, 9).to(problem.y) * np.ptp(problem.x1.tolist()) + problem.x1.min()
    weights = stack_powers(torch.linspace(0, 1, 9).to(x1), len(problem.amplitudes))
    harmonics = count_harmonics(x1, problem.lengthscales, 10_000)
    for joint in (False, True):
        mean, spread = dense_prediction(problem, x1, weights, joint)
        fast_mean, fast_spread = fourier_prediction(problem, x1, weights, joint, harmonics)
        assert (fast_mean - mean).abs().max() < 10 * round_off * largest_variance**0.5
        assert (fast_spread - spread).abs().max() < 10 * round_off * largest_variance


# Lengthscales reach three prior widths to either side; errors are relative to the amplitude.
@pytest.mark.parametrize("lengthscale", [0.011, 0.1, 1.0, 10.0, 90.0])
@pytest.mark.parametrize("error", [1e-6, 1e-4, 1e-2, 1.0])
@pytest.mark.parametrize("order", range(3))
def test_fourier_equals_dense_over_the_priors(order, error, lengthscale, device, covariance_of):
    seed = [order, round(-math.log10(error)), round(1000 * lengthscale)]
    problem = make_problem(device, order, 60, error, lengthscale, seed)
    if lengthscale < 0.1:  # the whole range would only cost time
        problem = problem._replace(x1=problem.x1 / (1 + order))
        root = np.linalg.cholesky(covariance_of(problem))
        y = root @ np.random.default_rng(seed).normal(size=60)
        problem = problem._replace(y=problem.y.new_tensor(y))
    # The smallest eigenvalue of Sigma is the noise, unless there are more features than points.
    # Then the dense form is the more accurate one, and the cheaper too.
    sigma = covariance_of(problem)
    condition = np.linalg.eigvalsh(sigma)[-1] / problem.variance.min().item()
    assert_forms_agree(problem, condition, sigma.max())


@pytest.mark.parametrize("error", [1e-6, 1e-3])
@pytest.mark.parametrize(("order", "lengthscale"), [(0, 0.04), (1, 0.08), (2, 0.2)])
def test_where_fourier_is_just_chosen_it_has_the_dense_round_off(
    order, lengthscale, error, device, covariance_of
):
    problem = make_problem("cpu", order, 300, error, lengthscale)
    assert log_likelihood(problem) == by_fourier(problem)
    sigma = covariance_of(problem)
    problem = Problem(*(f if f is None else f.to(device) for f in problem))
    smallest, *_, largest = np.linalg.eigvalsh(sigma)
    assert_forms_agree(problem, largest / smallest, sigma.max())


@pytest.mark.parametrize("error", [1e-2, 1e-4])
def test_the_potential_is_smooth_where_the_harmonics_change(error, device, covariance_of):
    problem = make_problem(device, error=error)

    def stretched(factor):
        return problem._replace(lengthscales=problem.lengthscales * factor)

    low, high = 0.7, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if needed(stretched(middle)) > needed(problem) else (low, middle)
    assert high - low < 2 * EPSILON
    assert needed(stretched(low)) > needed(stretched(high))
    round_off = EPSILON * np.linalg.cond(covariance_of(stretched(low)))
    sides = [with_gradients(by_fourier, stretched(factor)) for factor in (low, high)]
    assert abs(sides[0][0] - sides[1][0]) < 10 * round_off
    for left, right in zip(*sides, strict=True):
        assert (left - right).norm() < 30 * round_off * left.norm()


def test_too_few_harmonics_reject_rather_than_approximate(device, assert_close):
    easy, hard = (make_problem(device, lengthscale=width) for width in (1.0, 0.05))
    values = fourier_log_likelihood(stacked([easy, hard]), needed(easy))
    assert_close(values, [dense_log_likelihood(easy).item(), -math.inf])
    mean, _ = fourier_prediction(hard, hard.x1, stack_powers(hard.x2, 2), False, needed(easy))
    assert mean.isnan().all()


@pytest.mark.parametrize("lengthscale", [1e-9, 0.0, math.inf, math.nan])
def test_a_hopeless_start_leaves_the_rest_of_a_batch_alone(lengthscale, device, assert_close):
    good = make_problem(device, points=300)
    bad = good._replace(lengthscales=torch.full_like(good.lengthscales, lengthscale))
    values = with_gradients(log_likelihood, stacked([good, bad]))[0]
    assert_close(values[0], dense_log_likelihood(good))
    assert not values[1].isnan()


def test_chunks_change_nothing(device, monkeypatch, assert_close):
    problem = make_problem(device, order=2)

    def everything():
        arguments = (problem, problem.x1, stack_powers(problem.x2, 3))
        marginal = fourier_prediction(*arguments, False, needed(problem))
        joint = fourier_prediction(*arguments, True, needed(problem))
        return [*with_gradients(by_fourier, problem), *marginal, *joint]

    whole = everything()
    for module in (fourier, features):
        monkeypatch.setattr(module, "CHUNK", 13)
    for chunked, expected in zip(everything(), whole, strict=True):
        assert_close(chunked, expected, 1e-8, 1e-11)


@pytest.mark.parametrize(
    ("points", "lengthscale", "correlated", "form"),
    [
        (100, 1.0, False, "dense"),
        (600, 1.0, False, "fourier"),
        (600, 0.005, False, "dense"),
        (600, 1.0, True, "correlated"),
        (9000, 0.005, False, "fourier"),
    ],
)
def test_the_cheaper_form_is_chosen(points, lengthscale, correlated, form, monkeypatch):
    for name in ("dense", "fourier", "correlated"):
        for job in ("solve", "predict"):
            monkeypatch.setattr(likelihoods, f"{job}_{name}", lambda *_, name=name: name)
    problem = make_problem("cpu", points=points, lengthscale=lengthscale)
    blocks = (BlockGroup(torch.arange(points).view(-1, 10), None),) * correlated
    system = System((problem,), blocks)
    assert likelihoods._solve(system, False) == form
    assert likelihoods.predict(system, Query(0, problem.x1[None, :3], None)) == form


@pytest.mark.parametrize("points", [40, 400], ids=["dense", "fourier"])
def test_far_from_the_data_the_prior_returns(points, device, assert_close):
    problem = make_problem(device, order=0, points=points)
    x1 = problem.x1.new_tensor([-1e9, 100, 200])
    mean, variance = prediction(problem, x1, x1.new_ones(1, 3))
    assert_close(mean, np.zeros(3), atol=1e-9)
    assert_close(variance, problem.amplitudes.square().expand(3))


def test_places_far_from_the_data_and_from_each_other_are_independent(device):
    problem = make_problem(device, order=0)
    x1 = problem.x1.new_tensor([100, 200])
    assert prediction(problem, x1, x1.new_ones(1, 2), joint=True)[1][0, 1].abs() < 1e-12


@pytest.mark.parametrize("points", [60, 300])
def test_a_batch_that_is_solved_in_parts_equals_its_problems_alone(points):
    generator = torch.Generator().manual_seed(0)
    shapes = [(31, points)] * 4 + [(31, 3), (31, 1)]
    fields = [0.5 + torch.rand(shape, generator=generator, dtype=torch.float64) for shape in shapes]
    values = likelihoods.compute_log_likelihood(
        System((Problem(*(f.requires_grad_() for f in fields)),))
    )
    slopes = torch.autograd.grad(values.sum(), fields)
    for at in (0, 15, 30):
        alone = likelihoods.compute_log_likelihood(System((Problem(*(f[at] for f in fields)),)))
        torch.testing.assert_close(alone, values[at])
        for one, together in zip(torch.autograd.grad(alone, fields), slopes, strict=True):
            torch.testing.assert_close(one[at], together[at], rtol=1e-6, atol=1e-7)
