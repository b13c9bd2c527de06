"""Black boxes with more parameters than the default method linearises along at once."""

import pytest
import torch
from scipy.optimize import lsq_linear
from scipy.sparse import diags
from torch.distributions import LowRankMultivariateNormal, Normal

from torch_eki import EvaluationError, TEKIOptimizer, solve

N, ZERO = 1_100, torch.zeros(1_100, dtype=torch.float64)
pytestmark = pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fit(forward, y, x0=ZERO, **options):
    defaults = {"batched": True, "seed": 0, "max_evaluations": 60_000, "progress": False}
    return solve(forward, y, x0, **defaults | options)


def wide(outputs=30):
    return torch.randn(outputs, N).double() / N**0.5, torch.randn(outputs).double()


def test_an_exact_fit_converges_to_round_off():
    matrix, y = wide()
    result = fit(lambda u: u @ matrix.T, y)
    assert result.converged
    torch.testing.assert_close(matrix @ result.x, y, rtol=0, atol=1e-10)


@pytest.mark.parametrize("correlated", [False, True])
def test_a_prior_gives_the_posterior_mean(correlated):
    (matrix, y), factor = wide(), torch.randn(N, 3).double() * correlated
    prior = LowRankMultivariateNormal(ZERO, factor, ZERO + 1) if correlated else Normal(ZERO, 1)
    result = fit(lambda u: u @ matrix.T, y, prior=prior, noise_std=0.5, max_evaluations=12_000)
    gain = matrix.T + factor @ (factor.T @ matrix.T)
    mean = gain @ torch.linalg.solve(matrix @ gain + 0.25 * torch.eye(len(y)), y)
    assert (result.x - mean).norm() < 0.02 * mean.norm()


def test_a_minimum_on_the_bounds_is_reached_from_inside_them():
    matrix, y = diags([1.0, 0.2], [0, 1], shape=(N, N)).tocsr(), torch.randn(N).double()

    def forward(u):
        assert u.min() >= 0 and u.max() <= 1
        return torch.tensor(matrix @ u.numpy().T).T

    result = fit(forward, y, bounds=(0, 1), max_evaluations=25_000)
    least = lsq_linear(matrix, y.numpy(), (0, 1)).cost
    assert result.loss == pytest.approx(least, rel=1e-4)


def test_runs_that_fail_at_random_do_not_matter():
    matrix, y = wide()
    result = fit(lambda u: u @ matrix.T / (torch.rand(len(u), 1) > 0.2), y)
    assert result.failures > 0
    torch.testing.assert_close(matrix @ result.x, y, rtol=0, atol=1e-8)


def test_a_start_at_which_the_model_fails_is_left():
    matrix, y = wide()
    result = fit(lambda u: u @ matrix.T / u.any(1, keepdim=True), y)
    torch.testing.assert_close(matrix @ result.x, y, rtol=0, atol=1e-8)


def test_a_model_that_always_fails_raises():
    with pytest.raises(EvaluationError):
        fit(lambda u: u[:, :3] * torch.nan, torch.ones(3))


def test_a_model_that_ignores_its_parameters_has_not_converged():
    result = fit(lambda u: u[:, :3] * 0, torch.ones(3))
    assert not result.converged
    assert "ignores its parameters" in result.message


def test_a_noisy_model_is_fitted_to_within_its_noise():
    matrix, y = wide()
    result = fit(
        lambda u: u @ matrix.T + 0.01 * torch.randn(len(u), len(y)), y, max_evaluations=10_000
    )
    assert (matrix @ result.x - y).square().mean().sqrt() < 0.02


def test_parameters_in_very_different_units():
    (matrix, y), units = wide(), torch.logspace(-8, 8, N, dtype=torch.float64)
    result = fit(lambda u: u / units @ matrix.T, y, units)
    torch.testing.assert_close(matrix @ (result.x / units), y, rtol=0, atol=1e-8)


def test_the_spread_is_the_users_and_zero_holds_a_parameter():
    (matrix, y), u = wide(), ZERO.clone()
    spread = torch.arange(N).double() % 3
    optimizer = TEKIOptimizer([u], spread=spread, seed=0)
    torch.testing.assert_close(optimizer.ensemble.std(0, correction=0), spread)
    for _ in range(5):
        optimizer.step(lambda: matrix @ u - y)
    assert torch.equal(u != 0, spread != 0)
