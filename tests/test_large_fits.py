"""Without a prior, the default method chooses by memory and by runs."""

import numpy as np
import pytest
import torch

from torch_eki import TEKIOptimizer, solve


class Linear:
    """A dense linear model, with its least-squares answer."""

    def __init__(self, n, outputs):
        random = np.random.default_rng(0)
        self.matrix = random.standard_normal((outputs, n))
        self.y = self.matrix @ random.standard_normal(n) + random.standard_normal(outputs)

    @property
    def x(self):
        return np.linalg.lstsq(self.matrix, self.y, rcond=None)[0]

    def fit(self, **options):
        x0 = np.zeros(self.matrix.shape[1])
        options = {"noise_std": 1.0, "batched": True, "seed": 0, **options}
        return solve(lambda u: u @ self.matrix.T, self.y, x0, **options)


@pytest.mark.parametrize(("n", "outputs"), [(1100, 1200), (100, 10**6)])
def test_the_axes_are_chosen_wherever_memory_holds_them(n, outputs):
    optimizer = TEKIOptimizer([torch.zeros(n)], forward=abs, observations=torch.ones(outputs))
    assert len(optimizer.ensemble) == 2 * n + 2


def test_just_past_the_memory_limit_the_runs_grow_by_little():
    problem = Linear(150, 300)
    within, past = (problem.fit(memory_limit=limit) for limit in (7.3e6, 7.1e6))
    assert (within.method, past.method) == ("gauss-newton", "subspace")
    assert past.converged
    assert len(past.ensemble) == 151
    assert past.evaluations < 2.5 * within.evaluations
    np.testing.assert_allclose(past.x, problem.x, atol=1e-5)


def test_few_outputs_are_fitted_in_fewer_runs_than_parameters():
    problem = Linear(3000, 100)
    result = problem.fit(discrepancy=True)
    assert result.converged
    assert result.evaluations < 3000
    assert np.mean((problem.matrix @ result.x - problem.y) ** 2) <= 1


def test_a_budget_too_short_for_the_axes_still_gains_and_a_longer_one_finishes(tmp_path):
    problem, path = Linear(200, 400), tmp_path / "fit.pt"
    short = problem.fit(max_evaluations=400, checkpoint=path)
    assert short.status == "budget"
    assert short.loss < 0.3 * problem.y @ problem.y / 2
    whole = problem.fit(checkpoint=path)
    assert whole.converged
    np.testing.assert_allclose(whole.x, problem.x, atol=1e-6)
    covariance = np.linalg.inv(problem.matrix.T @ problem.matrix)
    np.testing.assert_allclose(whole.std, covariance.diagonal() ** 0.5, rtol=1e-4)
