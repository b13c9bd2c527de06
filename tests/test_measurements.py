"""The flow and the posterior on real measurements, against published answers."""

import numpy as np
import pytest

from benchmarks import problems
from torch_eki import solve

pytestmark = pytest.mark.skipif(problems.data_folder() is None, reason=problems.NO_DATA)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [{"method": "dopri5"}, {"method": "dopri5", "t_end": 1e7}, {"method": "exponential"}],
)
def test_the_flow_fits_the_pumping_test(options, seed):
    test = problems.pumping_test()
    result = solve(test.predict, test.y, test.start, seed=seed, **options)
    np.testing.assert_allclose(np.exp(result.x), test.published, rtol=1e-3)
    assert result.converged or "t_end" in options


@pytest.mark.parametrize("seed", range(10))
def test_the_posterior_of_lynx_and_hare_matches_the_reference(seed):
    pelts = problems.lynx_hare()
    result = solve(
        pelts.predict,
        pelts.y,
        prior=pelts.prior(),
        noise_std=pelts.noise_std,
        method="posterior",
        seed=seed,
    )
    assert result.converged
    assert (abs(result.x.numpy() - pelts.mean) < 0.35 * pelts.std).all()
    np.testing.assert_allclose(result.std, pelts.std, rtol=0.25)
