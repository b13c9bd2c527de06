"""The calibration problems of the benchmarks give their published values."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import calibration_problems as problems
from benchmarks.problems import NO_DATA, data_folder

pytestmark = pytest.mark.skipif(data_folder() is None, reason=NO_DATA)


@pytest.mark.parametrize("read", [problems.boehm, problems.bruno])
def test_the_published_fit_has_the_published_likelihood(read):
    problem = read()
    residuals = (problem.predict(problem.best) - problem.y) / problem.noise_std
    assert 0.5 * (residuals**2).sum() == pytest.approx(problem.least_loss, abs=2e-4)


def test_influenza_has_the_reference_likelihoods():
    flu = problems.influenza()
    poisson = stats.poisson.logpmf(flu.y, flu.predict(flu.poisson_best))
    assert -poisson.sum() == pytest.approx(flu.poisson_nll, abs=2e-4)
    mean, phi = flu.predict(flu.best), flu.best[2]
    binomial = stats.nbinom.logpmf(flu.y, phi, phi / (phi + mean))
    assert -binomial.sum() == pytest.approx(flu.least_nll, abs=2e-4)


def test_hymod_has_the_reference_error():
    river = problems.hymod()
    error = np.sqrt(np.mean((river.predict(river.best) - river.y) ** 2))
    assert error == pytest.approx(river.least_rmse, abs=1e-5)
