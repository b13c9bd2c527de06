"""The three integrators against SciPy's integration of the paper's equations."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.paper_reference import Inversion, darcy, first_experiment, laplacian
from torch_eki import Darcy1D, LaplacianPrior, TEKIOptimizer, solve

DARCY = first_experiment()
SMALL = Inversion(
    functools.partial(darcy, sensors=3),
    np.array([0.07, 0.16, 0.12]),
    0.03,
    *laplacian(8),
    weight=0.5,
)
SMALL_FIRST = SMALL.random_members(5, np.random.default_rng(0))
# Each integrator, with a step or a tolerance that should give three digits.
FINE = {"dopri5": {}, "exponential": {"lr": 1e-3}, "euler": {"lr": 1e-3}}


def options(problem, first, beta=1.0):
    n = first.shape[1]
    return {
        "forward": Darcy1D(n, len(problem.observations)),
        "observations": problem.observations,
        "ensemble": first,
        "batched": True,
        "noise_std": problem.noise_std,
        "prior": LaplacianPrior(n, beta, dtype=torch.float64),
        "prior_weight": problem.weight,
    }


def darcy_start(start, size):
    if start == "basis":
        return DARCY.basis_members(size)
    return DARCY.random_members(size, np.random.default_rng(size))


def error(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)


def anomalies(members):
    return members - members.mean(0)


@pytest.mark.parametrize(
    ("start", "size", "inflation"), [("random", 5, 0.0), ("basis", 5, 0.8), ("random", 20, 0.5)]
)
def test_dopri5_follows_the_printed_flow_on_darcy(start, size, inflation):
    first = darcy_start(start, size)
    expected, _ = DARCY.flow(first, 1e7, inflation)
    result = solve(
        **options(DARCY, first, 10.0), method="dopri5", inflation=inflation, t_end=1e7
    )
    assert result.time == 1e7
    assert error(result.ensemble, expected) < 1e-3
    assert error(anomalies(result.ensemble), anomalies(expected)) < 1e-3
    assert result.loss == pytest.approx(DARCY.loss(result.x), rel=1e-9)


@pytest.mark.parametrize("method", ["euler", "exponential"])
def test_fixed_steps_are_of_first_order(method):
    expected, _ = SMALL.flow(SMALL_FIRST, 0.5, 0.25, rtol=1e-10)
    shared = {"method": method, "inflation": 0.25, "t_end": 0.5}
    errors = [
        error(solve(**options(SMALL, SMALL_FIRST), **shared, lr=lr).ensemble, expected)
        for lr in (0.02, 0.01, 0.005)
    ]
    assert -np.diff(np.log2(errors)) == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("start", ["basis", "random"])
@pytest.mark.parametrize(("size", "inflation"), [(5, 0.0), (20, 0.8), (50, 0.25)])
def test_exponential_steps_reach_dopri5s_loss_in_a_third_of_the_runs(start, size, inflation):
    shared = options(DARCY, darcy_start(start, size), 10.0)
    shared |= {"inflation": inflation, "t_end": 1e7}
    exponential = solve(**shared, method="exponential")
    dopri5 = solve(**shared, method="dopri5", rtol=1e-3)
    assert exponential.loss == pytest.approx(dopri5.loss, rel=0.01)
    assert exponential.evaluations <= dopri5.evaluations / 3


@pytest.mark.parametrize(
    ("start", "size", "inflation"), [("basis", 20, 0.8), ("random", 5, 0.8)]
)
def test_data_far_from_the_first_ensemble_cause_no_wild_step(start, size, inflation):
    # Pressures ten times those of u = 0 lie many deviations from the first outputs.
    torch.manual_seed(0)
    truth = LaplacianPrior(256, 10.0, dtype=torch.float64).sample().numpy()
    far = replace(DARCY, observations=darcy(truth) + 0.1 * torch.randn(31).numpy())
    shared = options(far, darcy_start(start, size), 10.0)
    shared |= {"inflation": inflation, "t_end": 1e7}
    exponential = solve(**shared, method="exponential")
    dopri5 = solve(**shared, method="dopri5", rtol=1e-3)
    losses = [row["loss"] for row in exponential.history]
    assert max(losses) == losses[0]
    assert dopri5.failures == 0
    assert exponential.loss == pytest.approx(dopri5.loss, rel=0.01)
    assert exponential.evaluations <= dopri5.evaluations / 3


def test_noise_does_not_hold_exponential_steps_short():
    random = np.random.default_rng(0)
    result = solve(
        lambda u: u + 0.01 * random.standard_normal(u.shape),
        [1.0, 2.0],
        [0.0, 0.0],
        batched=True,
        noise_std=0.1,
        method="exponential",
        t_end=1e4,
        seed=0,
    )
    assert result.time == 1e4
    assert result.rounds < 400
    assert result.x == pytest.approx([1, 2], abs=0.02)


@pytest.mark.parametrize("method", FINE)
@pytest.mark.parametrize("regularization", ["adaptive", "adaptive-members"])
@pytest.mark.parametrize("limit", [None, 0.8])
def test_adaptive_flows_follow_both_printed_levels(method, regularization, limit):
    members, theta = SMALL.adaptive_flow(
        SMALL_FIRST, 0.5, regularization == "adaptive-members", limit or np.inf
    )
    result = solve(
        **options(SMALL, SMALL_FIRST),
        **FINE[method],
        method=method,
        regularization=regularization,
        theta_max=limit,
        t_end=0.5,
    )
    assert error(result.ensemble, members) < 1e-3
    np.testing.assert_allclose(result.theta, theta, rtol=1e-3)
    # The comparison would show it if θ had stood still.
    assert error(SMALL.flow(SMALL_FIRST, 0.5)[0], members) > 5e-3


def test_optimizer_steps_add_up_to_the_flow():
    u = torch.tensor(SMALL_FIRST.mean(0))
    optimizer = TEKIOptimizer(
        [u], lr=2.5, **options(SMALL, SMALL_FIRST), method="dopri5", inflation=0.5
    )
    for _ in range(4):
        optimizer.step()
    expected, _ = SMALL.flow(SMALL_FIRST, 10.0, 0.5)
    assert optimizer.time == 10.0
    assert error(optimizer.ensemble, expected) < 1e-3
    assert error(u, expected.mean(0)) < 1e-3


def test_without_a_prior_it_is_plain_eki():
    expected, _ = replace(SMALL, weight=0.0).flow(SMALL_FIRST, 100.0)
    plain = options(SMALL, SMALL_FIRST)
    del plain["prior"], plain["prior_weight"]
    result = solve(**plain, method="dopri5", t_end=100.0)
    assert error(result.ensemble, expected) < 1e-3
