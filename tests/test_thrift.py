"""The default on standard problems that need no data: its answers, its runs and its rounds."""

from functools import cache

import numpy as np
import pytest

from benchmarks.standard_problems import standard_cases
from benchmarks.thrift import Inline, fit
from torch_eki import solve

CASES = standard_cases()
T = np.linspace(0, 4, 30)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@cache
def results(workers):
    return [fit(case, workers=workers, executor=Inline()) for case in CASES]


def goal(case):
    return case.least + 1e-3 * (case.loss(case.start) - case.least)


@pytest.mark.parametrize("index", range(len(CASES)), ids=[case.name for case in CASES])
def test_the_default_ends_as_low_as_scipy(index):
    result = results(None)[index]
    assert result.converged, result.message
    assert result.loss <= CASES[index].least * (1 + 1e-4) + 1e-12


@pytest.mark.parametrize("workers", [1, 16])
def test_any_number_of_workers_gets_all_the_gain(workers):
    pairs = list(zip(results(workers), CASES, strict=True))
    assert all(result.loss <= goal(case) for result, case in pairs)
    assert sum(result.converged for result, _ in pairs) >= len(CASES) - 1


def test_one_worker_solves_most_problems_within_three_jacobians():
    early = [
        min(run["loss"] for run in result.runs[: 3 * (len(case.start) + 1)]) <= goal(case)
        for result, case in zip(results(1), CASES, strict=True)
    ]
    assert np.mean(early) > 0.55


def test_many_workers_wait_for_fewer_rounds():
    rounds = {k: sum(result.rounds for result in results(k)) for k in (None, 16)}
    assert rounds[16] < 0.9 * rounds[None]


@pytest.mark.parametrize("workers", [1, 3, 16])
def test_the_errors_are_the_same_for_any_number_of_workers(workers):
    def decay(p):
        return p[0] * np.exp(-p[1] * T)

    y = decay([2, 0.7]) + 0.02 * np.random.default_rng(0).normal(size=30)
    result = solve(decay, y, [1, 1], noise_std=0.02, workers=workers, executor=Inline())
    slopes = np.array([decay(result.x) / result.x[0], -T * decay(result.x)]) / 0.02
    assert result.converged
    np.testing.assert_allclose(result.std**2, np.diag(np.linalg.inv(slopes @ slopes.T)), 1e-3)


def test_a_noisy_model_gets_going_at_once():
    solved = [
        case.loss(fit(case, True, max_evaluations=10 * (len(case.start) + 1)).x) <= goal(case)
        for case in CASES
    ]
    assert np.mean(solved) > 0.55


def test_a_budget_that_holds_a_step_but_not_the_next_jacobian_takes_the_step():
    matrix = np.random.default_rng(0).normal(size=(40, 20))
    result = solve(lambda p: matrix @ p, matrix.sum(1), np.full(20, 1.2), max_evaluations=50)
    assert result.evaluations <= 50
    np.testing.assert_allclose(result.x, 1, rtol=1e-6)


@pytest.mark.parametrize("start", [1e-3, 0.1, 3.0])
def test_a_noisy_model_from_a_start_that_is_far_too_small_or_large(start):
    random = np.random.default_rng(0)
    matrix, truth = random.normal(size=(64, 5)), random.normal(size=5) * 2

    def model(p):
        return matrix @ p + 0.05 * random.normal(size=64)

    result = solve(model, matrix @ truth, np.full(5, start), max_evaluations=150, seed=0)
    np.testing.assert_allclose(result.x, truth, atol=0.03)
