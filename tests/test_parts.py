"""The parts that methods share, each tested alone."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize

from torch_eki._math.subproblem import LeastSquares
from torch_eki._parts.convergence import Progress, insignificant, negligible, variance
from torch_eki._parts.noise import blended, moves_in_steps, noise_level, stands_out
from torch_eki._parts.scales import default_scale, magnitudes, stated_scale
from torch_eki._parts.trust_region import Attempt, search
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.problem import Problem, Start
from torch_eki._problem.settings import Settings

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
PLAIN = Problem(Penalty(None, 1.0, None), None, 10)


@seeded
@given(st.integers(0, 999), st.integers(1, 5), st.floats(0.01, 3))
def test_the_trust_region_step_is_the_constrained_minimiser(seed, n, radius):
    random = np.random.default_rng(seed)
    matrix, residuals = random.normal(size=(8, n)), 3 * random.normal(size=8)
    free = np.full(n, math.inf)
    model = LeastSquares(-free, free, matrix, residuals)
    step = model.step(radius).vector
    length = np.linalg.norm(step)
    ball = {"type": "ineq", "fun": lambda s: length**2 - s @ s}
    best = minimize(
        lambda s: np.square(matrix @ s + residuals).sum() / 2, 0 * step, constraints=ball
    )
    assert length <= 1.1 * radius
    assert model.decrease(step) == pytest.approx(residuals @ residuals / 2 - best.fun, abs=1e-3)


@seeded
@given(st.integers(0, 999), st.integers(1, 6))
def test_the_step_within_bounds_is_that_of_bounded_least_squares(seed, n):
    random = np.random.default_rng(seed)
    matrix, residuals = random.normal(size=(8, n)), 3 * random.normal(size=8)
    low, high = -random.uniform(0, 1, n), random.uniform(0, 1, n)
    step = LeastSquares(low, high, matrix, residuals).step(math.inf).vector
    best = lsq_linear(matrix, -residuals, (low, high), method="bvls").x
    np.testing.assert_allclose(step, best, atol=1e-8)


@pytest.mark.parametrize(
    ("actual", "radius"), [(0.9, 2), (0.5, 1), (0.1, 1 / 2), (-1, 1 / 3), (-math.inf, 1 / 2)]
)
def test_the_radius_follows_the_gain_ratio(actual, radius):
    assert Attempt(None, 1.0, 1.0, actual).radius_after(1.0) == pytest.approx(radius)


def test_a_loss_that_noise_explains_does_not_shrink_the_radius():
    assert Attempt(None, 1.0, 0.1, -0.9, slack=1.0).radius_after(1.0) == 1
    assert Attempt(None, 1.0, 0.1, -3.0, slack=1.0).radius_after(1.0) < 1


def test_the_search_shortens_the_step_until_it_gains():
    def attempt(radius):  # On x⁴ − x from 0, with the linear model −x.
        return Attempt(radius, radius, radius, radius - radius**4)

    outcome = search(attempt, 20.0, tries=6)
    assert [made.trial for made in outcome.attempts] == pytest.approx(
        [20, 20 / 3, 20 / 9, 20 / 27]
    )
    assert outcome.accepted is outcome.attempts[-1]
    assert search(attempt, 20.0, tries=2).accepted is None
    assert search(lambda radius: None, 1.0, tries=2).attempts == ()


@seeded
@given(st.integers(0, 999), st.integers(-30, 30))
def test_the_noise_level_is_the_norm_of_one_runs_error(seed, power):
    random, sigma = np.random.default_rng(seed), 10.0**power
    expected = 100 * sigma * random.normal(size=(4, 500))
    observed = expected + sigma * (random.normal(size=(4, 500)) - random.normal(size=(4, 500)))
    assert noise_level(observed, expected) == pytest.approx(sigma * 500**0.5, rel=0.07)


def test_a_level_from_many_outputs_outweighs_the_past():
    assert blended(10.0, 1.0, 10**6) == pytest.approx(1, rel=1e-3)
    assert blended(3.0, 3.0, 1) == pytest.approx(3)


@pytest.mark.parametrize("outputs", [3, 30, 3000])
def test_noise_alone_seldom_stands_out(outputs):
    norms = np.linalg.norm(np.random.default_rng(0).normal(size=(300, outputs)), axis=1)
    assert not stands_out(norms, outputs**0.5, outputs).any()
    assert stands_out(norms + 4 * outputs**0.5, outputs**0.5, outputs).all()


def test_rounded_outputs_move_in_steps_and_noisy_ones_do_not():
    values, change = np.linspace(1, 2, 50), np.full(50, 1e-5)
    assert moves_in_steps((values + change).round(3) - values.round(3), change)
    assert not moves_in_steps(change + np.random.default_rng(0).normal(size=50), change)


def test_the_scale_is_the_spread_or_else_the_size_or_else_one():
    centre, spread = torch.tensor([5.0, -1e-30, 0.0]), torch.tensor([2.0, math.nan, math.nan])
    stated = stated_scale(Start(centre, 4, spread), PLAIN)
    assert default_scale(stated, magnitudes(centre), PLAIN).tolist() == pytest.approx(
        [2, 1e-30, 1], abs=0, rel=1e-6
    )


def test_the_entries_of_a_tensor_share_its_size():
    sizes = magnitudes(torch.tensor([0.0, 0.0, 0.0, 4.0, -3.0]), (4, 1))
    assert sizes.tolist() == [2, 2, 2, 2, 3]


def test_gains_are_measured_against_the_noise_or_tol():
    stated = replace(PLAIN, noise_given=True)
    assert variance(500.0, 10, PLAIN) == 100
    assert variance(500.0, 10, stated) == 1
    assert negligible(500.0, stated) < insignificant(500.0, 10, stated) < 0.01
    loose = replace(stated, settings=Settings(tol=0.3))
    assert negligible(500.0, loose) == insignificant(500.0, 10, loose) == 0.3


@pytest.mark.parametrize(("rate", "crawls"), [(0.01, False), (0.9, True), (1.5, False)])
def test_only_gains_that_are_small_and_shrink_slowly_are_a_crawl(rate, crawls):
    progress, loss, gain = Progress(), 10.0, 1e-6
    for _ in range(5):
        progress = progress.after(loss, gain, worth=1e-3)
        loss, gain = loss - gain, gain * rate
    assert progress.crawling(worth=1e-3, slack=0.0) is crawls
