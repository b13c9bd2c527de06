"""MaternPrior against scikit-learn's kernel and SciPy's Gaussian."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern
from torch.testing import assert_close

from torch_eki._problem.matern import MaternPrior

CPU = torch.device("cpu")


def midpoints(shape):
    axes = [(np.arange(size) + 0.5) / size for size in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    axes=st.lists(st.tuples(st.integers(1, 7), st.floats(0.02, 5)), min_size=1, max_size=3),
    nu=st.sampled_from([0.1, 0.5, 1.0, 1.5, 2.5, 7.3, math.inf]),
)
def test_a_small_grid_has_exactly_the_matern_covariance(axes, nu):
    shape, length = zip(*axes, strict=True)
    prior = MaternPrior(shape, length, nu=nu, std=3.0, dtype=torch.float64)
    expected = 9 * Matern(length, nu=nu)(midpoints(shape))
    np.testing.assert_allclose(prior.covariance_matrix, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "length", "nu", "error"),
    [
        ((100_000,), 0.1, 0.5, 0.002),
        ((256, 256), 0.1, 0.5, 0.05),
        ((128, 96), (0.05, 1.0), 1.5, 0.01),
        ((32, 32, 24), 0.2, 0.5, 0.07),
    ],
)
def test_a_large_grid_is_right_at_its_corners_edges_and_middle(shape, length, nu, error):
    gaussian = MaternPrior(shape, length, nu=nu).gaussian(CPU)
    middle = [size // 2 for size in shape]
    cells = np.ravel_multi_index(
        np.array([[0] * len(shape), [0, *middle[1:]], middle]).T, shape
    )
    units = torch.nn.functional.one_hot(torch.tensor(cells), math.prod(shape)).double()
    basis = gaussian.eigenbasis()
    rows = basis.synthesise(basis.analyse(units * gaussian.scale**2) * basis.eigenvalues)
    points = midpoints(shape)
    np.testing.assert_allclose(rows[range(3), cells], 1, rtol=1e-8)
    np.testing.assert_allclose(rows, Matern(length, nu=nu)(points[cells], points), atol=error)
    np.testing.assert_allclose(gaussian.solve(rows), units, atol=1e-4)


def test_the_distribution_equals_scipys():
    mean, std = np.arange(12.0).reshape(3, 4), np.linspace(1, 2, 12)
    prior = MaternPrior((3, 4), 0.4, nu=1.5, mean=mean, std=std, dtype=torch.float64)
    covariance = Matern(0.4, nu=1.5)(midpoints((3, 4))) * np.outer(std, std)
    reference = multivariate_normal(mean.ravel(), covariance, seed=0)
    points = reference.rvs((2, 3))
    np.testing.assert_allclose(prior.log_prob(torch.tensor(points)), reference.logpdf(points))
    np.testing.assert_allclose(prior.entropy(), reference.entropy())
    np.testing.assert_allclose(prior.stddev, std)
    assert torch.autograd.gradcheck(prior.log_prob, torch.tensor(points[0], requires_grad=True))


def test_samples_have_the_mean_and_the_covariance():
    torch.manual_seed(0)
    prior = MaternPrior((3, 3), 0.5, mean=2.0)
    samples = prior.sample((40_000,))
    assert samples.dtype == torch.float32
    assert_close(samples.mean(0), torch.full((9,), 2.0), rtol=0, atol=0.03)
    assert_close(samples.T.cov(), prior.covariance_matrix, rtol=0, atol=0.03)


def test_it_expands_copies_and_pickles():
    prior, point = MaternPrior(6, 0.3), torch.linspace(0, 1, 6)
    assert prior.expand((3,)).sample((2,)).shape == (2, 3, 6)
    assert prior.sample((0,)).shape == (0, 6)
    for other in (copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        assert other.log_prob(point) == prior.log_prob(point)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"shape": (2, 2, 2, 2)}, ValueError, "1, 2 or 3 axes"),
        ({"shape": (4, 0)}, ValueError, "shape must be at least 1"),
        ({"shape": (10**5, 10**4)}, ValueError, "coarser grid"),
        ({"shape": 2.5}, TypeError, "whole number"),
        ({"length": 0}, ValueError, "length must be finite and above 0"),
        ({"length": (1, 2, 3)}, ValueError, "one for each axis"),
        ({"nu": -1}, ValueError, "nu"),
        ({"std": 0}, ValueError, "std must be above 0"),
        ({"mean": np.zeros((3, 4))}, ValueError, r"shape \(4, 3\)"),
        ({"mean": math.nan}, ValueError, "mean must be finite"),
        ({"dtype": torch.int64}, TypeError, "floating-point"),
    ],
)
def test_bad_arguments_are_refused(changes, error, words):
    with pytest.raises(error, match=words):
        MaternPrior(**{"shape": (4, 3), "length": 0.2, **changes})
