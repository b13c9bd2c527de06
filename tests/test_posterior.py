"""``method="posterior"``, and uncertainty in natural coordinates."""

import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

from tests.base_problem import NOISE, Y, fit, linear, posterior, standard_prior, tensor
from torch_eki import solve


@pytest.mark.parametrize("size", [3, 12])
@pytest.mark.parametrize("width", [1e-6, 1.0, 1e3])
def test_the_iteration_is_exact_for_a_linear_model_from_any_ensemble(size, width):
    members = width * np.random.default_rng(0).normal(size=(size, 2))
    result = fit("posterior", ensemble=members)
    mean, covariance = posterior()
    assert result.converged
    np.testing.assert_allclose(result.x, mean, atol=1e-8)
    np.testing.assert_allclose(result.covariance(), covariance, rtol=1e-6)
    np.testing.assert_allclose(np.cov(result.ensemble.T, bias=True), covariance, rtol=1e-6)


def test_moments_and_samples_are_those_of_the_log_normal():
    prior = dist.LogNormal(tensor([0.0, 0.0]), 1.0)
    result = solve(lambda u: linear(u.log()), Y, prior=prior, method="posterior", seed=0)
    mean, covariance = posterior(noise_cov=np.eye(3))
    natural = np.exp(mean + np.diag(covariance) / 2)
    expected = np.outer(natural, natural) * np.expm1(covariance)
    np.testing.assert_allclose(result.x, natural, rtol=1e-6)
    np.testing.assert_allclose(result.covariance(), expected, rtol=1e-5)
    np.testing.assert_allclose(result.std, np.diag(expected) ** 0.5, rtol=1e-5)
    at_x = np.concatenate([linear(np.log(natural)) - Y, np.log(natural)])
    assert result.loss == pytest.approx(at_x @ at_x / 2, rel=1e-5)
    draws = result.sample(5000, seed=0)
    assert draws.equal(result.sample(5000, seed=0))
    marginal = stats.lognorm(covariance[0, 0] ** 0.5, scale=np.exp(mean[0]))
    assert stats.kstest(draws[:, 0], marginal.cdf).pvalue > 0.01


def test_standard_errors_are_carried_to_natural_coordinates_by_the_slope():
    prior = dist.LogNormal(tensor([0.0, 0.0]), 1.0)
    result = fit(forward=lambda u: linear(np.log(u)), x0=[1, 1], prior=prior)
    mean, covariance = posterior()
    np.testing.assert_allclose(result.x, np.exp(mean), rtol=1e-6)
    np.testing.assert_allclose(result.std, np.exp(mean) * np.diag(covariance) ** 0.5, rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "exponential"])
def test_bounds_pass_through_a_falling_transform(method):
    transforms = [dist.SigmoidTransform(), dist.AffineTransform(3.0, -3.0)]
    prior = dist.TransformedDistribution(standard_prior(1), transforms)
    result = solve(
        lambda u: u, [2.5], prior=prior, noise_std=0.01, bounds=(-1, 2), method=method, seed=0
    )
    assert result.x.item() == pytest.approx(2, abs=1e-3)
    assert result.ensemble.max() <= 2


def test_too_few_members_give_no_std_and_say_so():
    result = fit("posterior", ensemble_size=2)
    assert result.std is None
    assert not result.converged
    assert "more members" in result.message
    with pytest.raises(ValueError, match="no uncertainty"):
        result.sample(3)


def test_an_improper_posterior_is_not_called_converged():
    result = solve(lambda u: u[:1], [1.0], [0.5, 0.5], method="posterior", seed=0)
    assert not result.converged
    assert "parameter 1" in result.message
    np.testing.assert_allclose(result.x, [1, 0.5], atol=1e-6)


def test_a_parameter_that_is_held_has_no_width():
    result = solve(linear, Y, [1, 0], spread=[0, 1], method="posterior", seed=0)
    np.testing.assert_allclose(result.std, [0, 0.5**0.5], atol=1e-6)


def test_float32_and_a_slightly_noisy_model_still_settle():
    rng = np.random.default_rng(0)
    noisy = fit("posterior", lambda u: linear(u) + 1e-3 * NOISE * rng.normal(size=3))
    single = fit("posterior", x0=torch.zeros(2))
    for result in (noisy, single):
        assert result.converged
        np.testing.assert_allclose(result.std, np.diag(posterior()[1]) ** 0.5, rtol=0.01)
    assert single.std.dtype == torch.float32


def test_a_small_step_is_not_taken_for_convergence_and_a_large_one_is_refused():
    members = np.random.default_rng(0).normal(size=(8, 2))
    assert not fit("posterior", ensemble=members, bounds=(-50, 50), lr=1e-3).converged
    with pytest.raises(ValueError, match="at most 2"):
        fit("posterior", ensemble=members, lr=5)


@pytest.mark.parametrize("ensemble", [None, np.random.default_rng(0).normal(size=(8, 2))])
def test_a_small_learning_rate_converges_on_a_linear_model(ensemble):
    result = fit("posterior", ensemble=ensemble, lr=0.1)
    mean, covariance = posterior()
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, mean, atol=1e-6)
    np.testing.assert_allclose(result.covariance(), covariance, rtol=1e-5)


def test_tol_ends_the_iteration_early_and_within_it():
    members = np.random.default_rng(0).normal(size=(8, 2))
    exact, rough = (fit("posterior", ensemble=members, tol=tol) for tol in (None, 1e-3))
    assert rough.converged
    assert rough.evaluations < exact.evaluations / 2
    assert rough.loss - exact.loss < 4e-3


@pytest.mark.parametrize("likelihood", [False, True])
def test_the_wide_start_finds_a_frequency_that_a_local_search_misses(likelihood):
    t, prior = np.linspace(0, 6, 60), dist.Normal(tensor([1.0, 3.0]), tensor([0.5, 1.5]))
    options = (
        {"likelihood": lambda g: dist.Normal(g, 0.1)} if likelihood else {"noise_std": 0.1}
    )

    def wave(u):
        return float(u[0]) * np.exp(-0.2 * t) * np.cos(float(u[1]) * t)

    y = wave([1.5, 5.0])
    assert abs(solve(wave, y, prior.mean, prior=prior, seed=0, **options).x[1] - 5) > 0.5
    result = solve(wave, y, prior=prior, seed=0, **options)
    assert result.method == "gauss-newton"
    np.testing.assert_allclose(result.x, [1.5, 5], atol=0.01)


@pytest.mark.parametrize(("outputs", "size", "warns"), [(60, 20, 1), (5, 20, 0), (60, 200, 0)])
@pytest.mark.parametrize("lr", [None, 1.0])
def test_stochastic_warns_once_if_it_has_too_few_members(outputs, size, warns, lr):
    a = np.random.default_rng(0).normal(size=(outputs, 100))
    options = {"ensemble_size": size, "prior": standard_prior(100), "lr": lr, "batched": True}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(lambda u: u.numpy() @ a.T, a[:, 0], method="stochastic", seed=0, **options)
    assert ["collapsed" in str(warning.message) for warning in caught] == [True] * warns
