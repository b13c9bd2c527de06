"""The evolution strategy, against known minima and its invariances."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, rankdata
from torch.distributions import MultivariateNormal

from tests.base_problem import Recorded, tensor
from torch_eki import TEKIOptimizer, minimize
from torch_eki._methods.evolution.draws import Draws, normal_scores

pytestmark = pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
quick = settings(derandomize=True, deadline=None, database=None, max_examples=25)
GOAL = np.array([1.0, -2.0, 0.5])


def kinked(u):
    return np.abs(np.cumsum(u - GOAL, -1)).sum(-1)


def evolve(fun, x0=(3.0, 3.0, 3.0), **options):
    return minimize(fun, x0, **{"method": "evolution", "seed": 0, "progress": False} | options)


@quick
@given(st.lists(st.sampled_from([-3.0, 0.0, 1e-30, 2.0, 1e30, np.inf]), min_size=2, max_size=9))
def test_scores_are_the_normal_quantiles_of_the_ranks(losses):
    expected = -norm.ppf((rankdata(losses) - 0.5) / len(losses))
    scores = normal_scores(tensor(losses))
    np.testing.assert_allclose(scores, expected - expected.mean(), atol=1e-12)
    assert scores.any() == (len(set(losses)) > 1)


@pytest.mark.parametrize(("n", "count"), [(1, 6), (3, 6), (3, 21), (8, 7)])
def test_draws_are_mirrored_and_have_unit_covariance(n, count):
    generator, like = torch.Generator().manual_seed(0), torch.zeros(n).double()
    rows = torch.stack(
        [Draws.of(count, count // 2, like, True, generator).rows for _ in range(500)]
    )
    assert rows[:, : count // 2].equal(-rows[:, -(count // 2) :])
    assert rows[:, 0].mean(0).abs().max() < 0.15
    flat = rows.flatten(0, 1)
    torch.testing.assert_close(flat.T @ flat / len(flat), like.add(1).diag(), rtol=0, atol=0.12)


def test_only_the_order_of_the_losses_and_no_unit_matters():
    def points(transform, units):
        model = Recorded(lambda u: transform(kinked(u / units)))
        evolve(model, 3 * units, spread=units, max_evaluations=200)
        return np.array(model.points) / units

    plain = points(lambda f: f, np.ones(3))
    assert np.array_equal(points(lambda f: np.log(f) - 7, np.ones(3)), plain)
    np.testing.assert_allclose(
        points(lambda f: f, np.array([1e-20, 1, 1e20])), plain, rtol=1e-9
    )


def test_a_kinked_minimum_is_found_and_is_the_best_point_run():
    model = Recorded(kinked)
    result = evolve(model)
    assert (result.status, result.method) == ("converged", "evolution")
    np.testing.assert_allclose(result.x, GOAL, atol=1e-11)
    assert result.loss == kinked(result.x) == kinked(np.array(model.points)).min()


def test_tol_ends_the_run_sooner():
    loose = evolve(kinked, tol=1e-3)
    assert loose.converged and loose.loss < 1e-3
    assert loose.evaluations < 800


def test_a_minimum_on_the_bounds_is_reached_from_inside():
    model = Recorded(lambda u: np.abs(u - GOAL).sum())
    result = evolve(model, [1.5, 3, 0.2], bounds=([0, 0, 0.2], [2, np.inf, 0.2]), tol=1e-7)
    np.testing.assert_allclose(result.x, [1, 0, 0.2], atol=1e-6)
    points = np.array(model.points)
    assert points.min() >= 0 and points[:, 0].max() <= 2 and (points[:, 2] == 0.2).all()


def test_a_correlated_prior_gives_the_posterior_mean():
    covariance = np.eye(3) + 0.8
    prior = MultivariateNormal(torch.zeros(3).double(), tensor(covariance))
    result = evolve(lambda u: np.square(u - GOAL).sum() / 2, prior=prior)
    expected = np.linalg.solve(np.eye(3) + np.linalg.inv(covariance), GOAL)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert result.converged


def test_weight_decay_shrinks_as_in_the_lasso():
    result = evolve(lambda u: np.abs(u - GOAL).sum(), weight_decay=0.8, tol=1e-6)
    np.testing.assert_allclose(result.x, [1, -1.25, 0.5], atol=3e-3)


def test_runs_that_fail_at_random_do_not_matter():
    rng = np.random.default_rng(0)
    result = evolve(lambda u: np.nan if rng.random() < 0.3 else kinked(u), tol=1e-4)
    np.testing.assert_allclose(result.x, GOAL, atol=1e-3)
    assert result.converged


@pytest.mark.parametrize("seed", range(3))
def test_a_start_that_fails_is_left_and_a_wall_is_no_minimum(seed):
    options = {"spread": 1, "tol": 1e-2, "seed": seed}
    result = evolve(lambda u: u[0] if 1 < u[0] < 2.9 else np.nan, [3.0], **options)
    assert result.x == pytest.approx([1], abs=1e-2)
    assert result.status == "stalled" and "fails" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_wall_does_not_drive_the_members_away(seed):
    model = Recorded(lambda u: np.nan if u[0] < 1 else u @ u)
    result = evolve(model, [2.0, 1.0], spread=0.3, max_evaluations=700, seed=seed)
    assert result.loss == pytest.approx(1, abs=2e-3)
    assert np.abs(model.points).max() < 10


def test_a_flat_start_widens_until_the_loss_moves():
    result = evolve(lambda u: min(abs(u[0] - 300), 250), [0.0], spread=0.01, tol=1e-6)
    assert result.x == pytest.approx([300], abs=1e-5)


def test_a_loss_that_ignores_its_parameters_has_not_converged():
    result = evolve(lambda u: 1.0)
    assert result.status == "stalled" and "ignores its parameters" in result.message
    assert result.x.tolist() == [3, 3, 3] and result.evaluations < 200


def test_the_lowest_step_of_a_staircase_is_a_plateau():
    result = evolve(lambda u: np.floor(4 * kinked(u)))
    assert result.loss == 0
    assert result.converged and "plateau" in result.message


def test_noise_is_averaged_and_no_lucky_run_is_kept():
    rng = np.random.default_rng(0)
    result = evolve(lambda u: np.square(u - GOAL).sum() + rng.normal())
    assert np.square(result.x - GOAL).sum() < 0.05
    assert result.converged and "noise" in result.message


def test_pure_noise_has_not_converged():
    rng = np.random.default_rng(0)
    result = evolve(lambda u: rng.normal())
    assert result.status == "stalled" and "noise" in result.message


def test_restarts_find_the_lowest_of_many_minima():
    def rastrigin(u):
        return (u**2 + 10 - 10 * np.cos(2 * np.pi * u)).sum(-1)

    result = evolve(rastrigin, [3.0, -4.0], spread=0.3, batched=True, tol=1e-4)
    assert result.loss < 1e-3


def test_rounds_have_the_size_of_the_ensemble():
    sizes = []
    evolve(
        lambda u: sizes.append(len(u)) or kinked(u),
        spread=1,
        batched=True,
        ensemble_size=12,
        max_evaluations=300,
    )
    assert set(sizes) == {12}


def test_lr_scales_the_step_of_each_group_and_zero_spread_holds():
    def moves(*rates):
        parts = [torch.ones(2).double() for _ in range(3)]
        groups = [
            {"params": [part], "lr": lr, "spread": spread}
            for part, lr, spread in zip(parts, rates, (1, 1, 0), strict=True)
        ]
        TEKIOptimizer(groups, method="evolution", seed=0).step(lambda: sum(parts).abs().sum())
        return torch.stack(parts) - 1

    whole = moves(1, 1, 1)
    assert whole[:2].all() and not whole[2].any()
    torch.testing.assert_close(moves(0.5, 0.25, 1), whole * tensor([[0.5], [0.25], [1]]))


def test_a_finished_closure_stays_put_until_its_data_change():
    u, goal = tensor([3.0, 3.0]), tensor([1.0, -2.0])
    optimizer = TEKIOptimizer([u], method="evolution", tol=1e-5, seed=0)
    for _ in range(2):
        losses = [optimizer.step(lambda: (u - goal).abs().sum()) for _ in range(130)]
        assert optimizer.finished and losses[-1] == losses[-2] < 1e-5
        goal.add_(1)


def test_a_diagonal_covariance_serves_many_parameters():
    weights = np.logspace(0, 1, 120)
    result = evolve(
        lambda u: np.abs(u - 1) @ weights, np.zeros(120), batched=True, max_evaluations=8_000
    )
    assert result.loss < 0.02 * weights.sum()
