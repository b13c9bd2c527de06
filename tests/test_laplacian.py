"""LaplacianPrior against the dense matrix of its definition."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from torch_eki._problem.laplacian import LaplacianPrior, SineGaussian


def by_definition(n, beta, alpha):
    k = torch.arange(1, n + 1, dtype=torch.float64)
    vectors = torch.sin(torch.pi * torch.outer((k - 0.5) / n, k))
    vectors /= vectors.norm(dim=0)
    values = n * beta * (k * torch.pi) ** (-2 * alpha)
    return values, vectors, vectors * values @ vectors.T


@pytest.mark.parametrize("n", [1, 2, 3, 16, 37])
@pytest.mark.parametrize("alpha", [0.0, 1.0, 1.7])
def test_operators_equal_the_dense_ones(n, alpha):
    values, vectors, covariance = by_definition(n, 3.0, alpha)
    gaussian = SineGaussian.of(LaplacianPrior(n, 3.0, alpha), "cpu")
    identity = torch.eye(n, dtype=torch.float64)
    assert_close(gaussian.eigenvalues, values, rtol=1e-13, atol=0)
    assert_close(gaussian.analyse(identity), vectors, rtol=0, atol=1e-13)
    assert_close(gaussian.synthesise(identity), vectors.T, rtol=0, atol=1e-13)
    assert_close(gaussian.std, covariance.diagonal().sqrt(), rtol=1e-11, atol=0)
    assert_close(gaussian.whiten(gaussian.colour(identity)), identity)
    assert_close(gaussian.solve(covariance), identity)


def test_the_distribution_equals_scipys():
    prior = LaplacianPrior(12, beta=10.0, dtype=torch.float64)
    covariance = by_definition(12, 10.0, 1.0)[2]
    reference = multivariate_normal(np.zeros(12), covariance.numpy(), seed=0)
    points = reference.rvs((2, 3))
    np.testing.assert_allclose(prior.log_prob(torch.tensor(points)), reference.logpdf(points))
    np.testing.assert_allclose(prior.entropy(), reference.entropy())
    assert_close(prior.covariance_matrix, covariance)
    assert_close(prior.variance, covariance.diagonal())
    assert_close(prior.mean, torch.zeros(12, dtype=torch.float64))


def test_samples_have_the_covariance():
    torch.manual_seed(0)
    prior = LaplacianPrior(9, beta=4.0)
    samples = prior.sample((40_000,))
    assert samples.dtype == torch.float32
    assert_close(samples.T.cov(), prior.covariance_matrix, rtol=0, atol=0.03)


def test_the_density_is_differentiable():
    prior = LaplacianPrior(5, dtype=torch.float64)
    point = torch.linspace(-1, 2, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(prior.log_prob, point)


def test_a_million_cells_give_a_brownian_bridge_without_a_matrix():
    torch.manual_seed(0)
    n = 1_000_000
    prior = LaplacianPrior(n, beta=2.0, dtype=torch.float64)
    s = (torch.arange(n, dtype=torch.float64) + 0.5) / n
    assert_close(prior.variance, 2 * s * (1 - s), rtol=0, atol=1e-6)
    # The log density of a draw is minus the entropy, give or take √(n/2).
    assert_close(
        -prior.log_prob(prior.sample((2,))), prior.entropy().expand(2), rtol=0, atol=4e3
    )


def test_it_expands_copies_and_pickles():
    prior = LaplacianPrior(6, beta=2.0, alpha=1.5)
    point = torch.linspace(0, 1, 6)
    expanded = prior.expand((3,))
    assert expanded.sample((2,)).shape == (2, 3, 6)
    assert_close(expanded.log_prob(point), prior.log_prob(point).expand(3))
    assert prior.batch_shape == ()
    assert prior.sample((0,)).shape == (0, 6)
    for other in (copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        assert other.log_prob(point) == prior.log_prob(point)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"n": 0}, ValueError, "n must be at least 1"),
        ({"n": 2.5}, TypeError, "whole number"),
        ({"n": 4, "beta": 0}, ValueError, "beta"),
        ({"n": 4, "alpha": -1}, ValueError, "alpha"),
        ({"n": 4, "alpha": 400}, ValueError, "range of float64"),
        ({"n": 4, "dtype": torch.int64}, TypeError, "floating-point"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        LaplacianPrior(**arguments)


def test_a_point_of_another_size_is_refused():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4\)"):
        LaplacianPrior(4).log_prob(torch.zeros(3))
