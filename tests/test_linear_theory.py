"""Agreement with closed forms for linear models."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power
from torch import distributions as dist

from tests.base_problem import (
    FLOWS,
    METHODS,
    NOISE,
    A,
    Y,
    curved,
    fit,
    linear,
    optimizer,
    posterior,
    standard_prior,
    tensor,
)
from torch_eki import LaplacianPrior, basis_ensemble, solve

seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)


def exact_flow(members, hessian, minimum, inflation, time):
    """With C the covariance, d(C⁻¹)/dt = 2(1 − ρ)H, and the mean follows −CH."""
    a = 2 * (1 - inflation)
    mean = members.mean(0)
    growth = np.eye(len(mean)) + a * time * np.cov(members.T, bias=True) @ hessian
    centre = minimum + fractional_matrix_power(growth, -1 / a).real @ (mean - minimum)
    return centre + (members - mean) @ fractional_matrix_power(growth, -0.5).real.T


@seeded
@given(
    seed=st.integers(0, 1000),
    size=st.integers(2, 9),
    inflation=st.sampled_from([0, 0.25, 0.5, 0.8]),
    exponent=st.integers(-6, 4),
)
def test_one_exponential_step_is_exact_at_any_length(seed, size, inflation, exponent):
    rng = np.random.default_rng(seed)
    a, y, members = (rng.normal(size=(6, 4)), rng.normal(size=6), rng.normal(size=(size, 4)))
    minimum, covariance = posterior(a, y)
    opt, _ = optimizer(
        "exponential",
        np.zeros(4),
        forward=lambda u: tensor(a) @ u,
        observations=y,
        prior=standard_prior(4),
        ensemble=members,
        inflation=inflation,
        lr=10.0**exponent,
    )
    opt.step()
    expected = exact_flow(members, np.linalg.inv(covariance), minimum, inflation, opt.time)
    np.testing.assert_allclose(opt.ensemble, expected, atol=1e-6)
    assert opt.evaluations == size + 1


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("dopri5", 1e-5), ("dopri8", 1e-5), ("rk4", 1e-3), ("euler", 0.05)],
)
def test_one_long_step_of_an_integrator_follows_the_flow(method, tolerance):
    members = np.random.default_rng(0).normal(size=(5, 2))
    opt, _ = optimizer(method, forward=linear, ensemble=members, inflation=0.25, lr=3.0)
    opt.step()
    minimum, covariance = posterior()
    expected = exact_flow(members, np.linalg.inv(covariance), minimum, 0.25, 3.0)
    assert opt.time == 3.0
    np.testing.assert_allclose(opt.ensemble, expected, atol=tolerance)


def test_a_stable_euler_step_is_the_formula():
    members = np.random.default_rng(0).normal(size=(5, 2))
    opt, _ = optimizer("euler", ensemble=members, inflation=0.5, lr=1e-3)
    opt.step()
    r = np.hstack([(curved(members) - Y) / NOISE, members])
    s, e = r - r.mean(0), members - members.mean(0)
    np.testing.assert_allclose(opt.ensemble, members - 1e-3 * (r - s / 2) @ s.T @ e / 5)


def priors():
    rng = np.random.default_rng(1)
    mean, factor = tensor(rng.normal(size=4)), tensor(rng.normal(size=(4, 2)))
    scale = tensor([0.5, 1, 2, 3])
    full = factor @ factor.T + scale.diag()
    laplacian = LaplacianPrior(4, beta=3.0, dtype=torch.float64)
    return {
        "normal": (dist.Normal(mean, scale), mean, scale.square().diag()),
        "scalar": (dist.Normal(0.5, 2.0), tensor([0.5] * 4), 4 * torch.eye(4)),
        "independent": (
            dist.Independent(dist.Normal(mean, scale), 1),
            mean,
            scale.square().diag(),
        ),
        "dense": (dist.MultivariateNormal(mean, full), mean, full),
        "precision": (
            dist.MultivariateNormal(mean, precision_matrix=full.inverse()),
            mean,
            full,
        ),
        "low rank": (dist.LowRankMultivariateNormal(mean, factor, scale), mean, full),
        "laplacian": (laplacian, torch.zeros(4), laplacian.covariance_matrix),
    }


@pytest.mark.parametrize("method", ["auto", "posterior", "exponential"])
@pytest.mark.parametrize("kind", priors())
def test_every_prior_with_correlated_noise(kind, method):
    prior, mean, covariance = priors()[kind]
    rng = np.random.default_rng(2)
    a, y, root = rng.normal(size=(5, 4)), rng.normal(size=5), rng.normal(size=(5, 5))
    noise = root @ root.T / 20 + 0.1 * np.eye(5)
    result = solve(
        lambda u: a @ u,
        y,
        np.ones(4),
        method=method,
        noise_cov=noise,
        prior=prior,
        prior_weight=0.5,
        seed=0,
    )
    expected = posterior(a, y, noise, mean.numpy(), 2 * covariance.double().numpy())
    assert result.converged
    np.testing.assert_allclose(result.x, expected[0], atol=1e-3 if method in FLOWS else 1e-6)
    if method not in FLOWS:
        np.testing.assert_allclose(result.covariance(), expected[1], atol=1e-6)
        np.testing.assert_allclose(result.std, np.diag(expected[1]) ** 0.5, rtol=1e-5)


@pytest.mark.parametrize("kind", [kind for kind in priors() if kind != "scalar"])
def test_the_basis_ensemble_holds_the_eigenvectors_in_order(kind):
    prior, mean, covariance = priors()[kind]
    rows = (basis_ensemble(prior, 4) - mean).numpy()
    np.testing.assert_allclose(rows.T @ rows, covariance, atol=1e-10)
    values = np.linalg.eigvalsh(covariance)[::-1]
    np.testing.assert_allclose(rows @ rows.T, np.diag(values), atol=1e-10)
    with pytest.raises(ValueError, match="at most 4"):
        basis_ensemble(prior, 5)


@pytest.mark.parametrize("method", METHODS)
def test_weight_decay_is_a_prior_at_zero(method):
    result = fit(method, weight_decay=30.0)
    np.testing.assert_allclose(result.x, posterior(covariance=np.eye(2) / 31)[0], atol=2e-3)


@pytest.mark.parametrize("source", ["prior", "ensemble", "both"])
def test_stochastic_at_time_one_tends_to_the_posterior(source):
    """The noise is large here, so that a prior counted twice would show."""
    mean, covariance = posterior(noise_cov=np.eye(3))

    def error(size, seed):
        members = np.random.default_rng(seed).normal(size=(size, 2))
        options = {"prior": None if source == "ensemble" else standard_prior()}
        options |= {"ensemble_size": size} if source == "prior" else {"ensemble": members}
        result = solve(
            linear, Y, [0, 0], method="stochastic", lr=0.1, batched=True, seed=seed, **options
        )
        assert result.time == 1
        assert len(result.history) == 11
        return max(
            abs(result.x - mean).max(), abs(np.cov(result.ensemble.T) - covariance).max()
        )

    few, many = (np.mean([error(size, seed) for seed in range(4)]) for size in (50, 20_000))
    assert many < 0.02
    assert many < few / 5


@pytest.mark.parametrize("method", METHODS)
@seeded
@given(shift=st.floats(-1e3, 1e3), unit=st.integers(-8, 8), output_unit=st.integers(-6, 6))
def test_units_and_origin_do_not_change_the_answer(method, shift, unit, output_unit):
    scale, weights = (np.array([10.0**unit, 10.0**-unit]), np.array([1, 10.0**output_unit, 1]))
    origin = shift * scale
    options = {"t_end": 0.05} if method in (*FLOWS, "stochastic") else {}
    moved = fit(
        method,
        lambda v: weights * curved((v - origin) / scale),
        weights * Y,
        origin,
        noise_std=NOISE * weights,
        prior=dist.Normal(tensor(origin), tensor(scale)),
        **options,
    )
    plain = fit(method, curved, **options)
    tolerance = 1e-3 if method == "posterior" else 1e-5
    np.testing.assert_allclose((moved.x - origin) / scale, plain.x, atol=tolerance)


@pytest.mark.parametrize("method", ["auto", "exponential", "posterior"])
@pytest.mark.parametrize("noise", [1e-2, 1e-6, 1e-10])
def test_both_parameters_of_a_stiff_problem_are_recovered(method, noise):
    result = solve(
        lambda u: u * [1000, 1],
        [1000, 2],
        [0, 0],
        noise_std=noise,
        prior=standard_prior(),
        method=method,
        seed=0,
    )
    np.testing.assert_allclose(result.x, [1, 2], rtol=1e-3)


def test_one_long_step_keeps_a_direction_that_the_gram_matrix_would_lose():
    noise = np.array([1e-9, 1.0, 1.0] * 4)
    opt, u = optimizer(
        "exponential",
        forward=lambda u: linear(u).repeat(4),
        observations=np.tile(Y, 4),
        noise_std=noise,
        prior=None,
        inflation=0.5,
        lr=1e8,
    )
    opt.step()
    np.testing.assert_allclose(u, [1, 2], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_output_and_a_missing_datum_change_nothing(method):
    def longer(u):
        return np.append(linear(u), [0.0, np.nan])

    result = fit(method, longer, [*Y, 0.0, np.nan], noise_std=[NOISE] * 4 + [np.nan])
    np.testing.assert_allclose(result.x, posterior()[0], atol=1e-3)
    assert result.failures == 0


def test_a_missing_datum_takes_its_row_and_column_out_of_the_covariance():
    noise = 0.01 * (np.eye(3) + 1)
    result = fit(observations=[1.0, np.nan, 3.0], noise_std=None, noise_cov=noise)
    kept = [0, 2]
    expected, _ = posterior(A[kept], Y[kept], noise[kept][:, kept])
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "posterior", "exponential"])
@pytest.mark.parametrize("start", [(1e3, -1e3), tuple(posterior()[0])])
def test_a_start_far_from_the_prior_or_already_optimal(method, start):
    result = solve(
        linear, Y, start, noise_std=NOISE, prior=standard_prior(), method=method, seed=0
    )
    np.testing.assert_allclose(result.x, posterior()[0], atol=1e-3)
    assert result.converged


def test_a_flow_in_too_small_a_span_does_not_claim_to_have_converged():
    result = solve(linear, Y, [0, 0], ensemble=[[0, 0], [1, 0]], method="exponential")
    assert not result.converged
    assert "1 of 2 directions" in result.message
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-3)


@pytest.mark.parametrize(("dtype", "width"), [(torch.float64, 1e9), (torch.float32, 1e5)])
@pytest.mark.parametrize("noise", [None, NOISE])
def test_a_very_wide_first_ensemble_does_not_converge_early(dtype, width, noise):
    options = {"noise_std": noise, "spread": width, "method": "exponential", "seed": 0}
    result = solve(linear, Y, torch.zeros(2, dtype=dtype), **options)
    np.testing.assert_allclose(result.x, [1, 2], atol=0.02)


@pytest.mark.parametrize("method", ["auto", "exponential"])
@pytest.mark.parametrize("noise", [None, NOISE])
def test_a_misfit_that_nothing_can_change_does_not_end_a_run_early(method, noise):
    result = solve(
        lambda u: [*linear(u), 0], [*Y, 1e4], [0, 0], noise_std=noise, method=method, seed=0
    )
    assert result.converged
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-4)


def test_a_flow_converges_with_a_parameter_fixed_by_its_bounds():
    result = solve(linear, Y, [1, 0], bounds=([1, -9], [1, 9]), method="exponential", seed=0)
    assert result.converged
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)


def test_stochastic_members_far_from_the_prior_feel_it_from_the_start():
    options = {"method": "stochastic", "ensemble_size": 5000, "batched": True, "seed": 0}
    result = solve(linear, Y, [10, -10], prior=standard_prior(), **options)
    # N(x0, I) times exp(−Φ) has the prior N(x0/2, I/2).
    expected, _ = posterior(noise_cov=np.eye(3), mean=[5, -5], covariance=np.eye(2) / 2)
    np.testing.assert_allclose(result.x, expected, atol=0.15)


@pytest.mark.parametrize("method", FLOWS)
def test_a_flow_slides_along_a_bound_in_few_rounds(method):
    result = solve(linear, Y, [0, 0], noise_std=NOISE, bounds=(0, 1.5), method=method, seed=0)
    np.testing.assert_allclose(result.x, [1.25, 1.5], atol=0.01)
    assert result.rounds < 2000


def test_dopri5_does_not_chase_round_off_in_float32():
    data = Y + np.array([0, 0, 0.3])
    result = solve(linear, data, torch.zeros(2), noise_std=NOISE, method="dopri5", seed=0)
    np.testing.assert_allclose(result.x, [1.1, 2.1], atol=1e-3)
    assert result.rounds < 400
