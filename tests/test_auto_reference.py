"""The default method on problems with published or independently found answers."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from benchmarks import nist, problems
from torch_eki import Darcy1D, LaplacianPrior, solve

needs_data = pytest.mark.skipif(problems.data_folder() is None, reason=problems.NO_DATA)


@needs_data
def test_all_of_nist_is_solved_with_its_certified_errors_in_few_runs():
    evaluations, rounds, errors = [], [], 0
    for p in map(problems.nist_problem, problems.NIST_NAMES):
        for start in p.starts:
            result = solve(p.predict, p.y, start, seed=0)
            assert result.converged, (p.name, result.message)
            assert p.solved(result.x), (p.name, result.x)
            evaluations.append(result.evaluations)
            rounds.append(result.rounds)
            errors += np.allclose(result.std, p.certified_std, rtol=0.05, atol=0)
    assert np.median(evaluations) < 66
    assert np.median(rounds) <= 14
    assert errors >= 52


@needs_data
@pytest.mark.parametrize(
    "name", ["Misra1a", "Chwirut2", "Gauss1", "Kirby2", "Rat43", "Thurber", "BoxBOD"]
)
def test_noisy_nist_ends_within_a_hundredth_of_the_least_sum(name):
    problem = problems.nist_problem(name)
    fit = nist.Fit(problem, problem.starts[0], noisy=True, seed=0)
    assert fit.solved(nist.torch_eki(fit)[0])
    assert fit.evaluations <= fit.budget


@needs_data
def test_the_pumping_test_matches_the_published_fit():
    test = problems.pumping_test()
    result = solve(test.predict, test.y, test.start, seed=0)
    assert result.converged
    np.testing.assert_allclose(np.exp(result.x), test.published, rtol=1e-3)


@needs_data
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_lynx_and_hare_from_the_prior_alone_escape_the_local_minimum(dtype):
    pelts = problems.lynx_hare()
    options = {"prior": pelts.prior(dtype), "noise_std": pelts.noise_std}
    results = [solve(pelts.predict, pelts.y, seed=k, **options) for k in range(10)]
    assert all(result.converged and result.x.dtype == dtype for result in results)
    assert sum(abs(r.loss - pelts.least_loss) < 0.005 for r in results) >= 9


@pytest.fixture(scope="module")
def darcy():
    model, prior = Darcy1D(), LaplacianPrior(256, dtype=torch.float64)
    root = torch.linalg.cholesky(prior.covariance_matrix)
    random = torch.Generator().manual_seed(0)
    truth = root @ torch.randn(256, generator=random, dtype=torch.float64)
    y = model(truth) + 0.01 * torch.randn(31, generator=random, dtype=torch.float64)

    def residuals(z):
        return torch.cat([(model(root @ z) - y) / 0.01, z])

    least = least_squares(
        lambda z: residuals(torch.from_numpy(z)).numpy(),
        np.zeros(256),
        lambda z: torch.func.jacrev(residuals)(torch.from_numpy(z)).numpy(),
        ftol=1e-14,
    )
    return model, prior, y, least.cost, root.numpy() @ least.x


@pytest.mark.parametrize(("size", "x0"), [(None, 0), (20, 0), (50, None)])
def test_darcy_reaches_the_minimum_over_all_unknowns(darcy, size, x0):
    model, prior, y, least, best = darcy
    sizes = []

    def forward(members):
        sizes.append(len(members))
        return model(members)

    start = None if x0 is None else torch.zeros(256, dtype=torch.float64)
    result = solve(
        forward, y, start, prior=prior, noise_std=0.01, batched=True, ensemble_size=size, seed=0
    )
    assert result.converged
    assert result.loss == pytest.approx(least, rel=1e-9)
    np.testing.assert_allclose(result.x, best, atol=1e-4)
    assert max(sizes) <= len(result.ensemble)
