"""Priors that are not Gaussian, priors by name, and priors on other devices."""

import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import distributions as dist

from torch_eki import solve
from torch_eki._problem import prior as priors

LIKE = torch.zeros(1, dtype=torch.float64)


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


MARGINALS = [
    (dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
    (dist.Gamma(0.25, 2.0**-60), stats.gamma(0.25, scale=2.0**60)),
    (dist.Gamma(1e4, 1.0), stats.gamma(1e4)),
    (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    (dist.Beta(0.5, 0.5), stats.beta(0.5, 0.5)),
    (dist.Exponential(2.0), stats.expon(scale=0.5)),
    (dist.HalfNormal(3.0), stats.halfnorm(scale=3)),
    (dist.HalfCauchy(1.0), stats.halfcauchy()),
    (dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    (dist.StudentT(3.0, 1024.0, 2.0**-7), stats.t(3, 1024, 2.0**-7)),
    (dist.Laplace(-1.0, 0.5), stats.laplace(-1, 0.5)),
    (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    (dist.Gumbel(0.0, 2.0), stats.gumbel_r(0, 2)),
    (dist.Pareto(1.0, 3.0), stats.pareto(3)),
    (dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    (
        dist.TransformedDistribution(dist.Uniform(0.0, 5.0), dist.ExpTransform()),
        stats.loguniform(1, np.exp(5)),
    ),
]


@pytest.mark.parametrize(
    ("distribution", "reference"), MARGINALS, ids=lambda d: type(d).__name__
)
def test_a_normal_quantile_maps_to_the_same_quantile_of_the_prior(distribution, reference):
    prior = pickle.loads(pickle.dumps(priors.make_prior(distribution, LIKE)))
    z = torch.linspace(-4.5, 4.5, 91, dtype=torch.float64)[:, None]
    natural = prior.to_natural(z)
    np.testing.assert_allclose(stats.norm.ppf(reference.cdf(natural)), z, atol=3e-3)
    np.testing.assert_allclose(prior.to_gaussian(natural), z, atol=1e-4)


def test_each_entry_may_have_its_own_distribution():
    shapes, z = double(1, 2, 30), double(-1, 0.5, 9)
    natural = priors.make_prior(dist.Gamma(shapes, 1.0), torch.zeros(3)).to_natural(z)
    np.testing.assert_allclose(natural, stats.gamma(shapes).isf(stats.norm.sf(z)), rtol=1e-6)


def test_the_penalty_is_half_the_squared_normal_quantile():
    def loss(u):
        z = stats.norm.ppf(stats.gamma(2, scale=0.25).cdf(u))
        return ((u - 3) / 0.5) ** 2 / 2 + z**2 / 2

    expected = optimize.minimize_scalar(loss, bounds=(0.1, 3))
    result = solve(lambda p: p, [3], [1], noise_std=0.5, prior=dist.Gamma(2.0, 4.0))
    assert result.loss == pytest.approx(expected.fun, abs=1e-4)
    assert result.x[0] == pytest.approx(expected.x, rel=1e-3)


def identity(p):
    return [float(value) for value in (p["a"], p["b"], *p["c"])]


START = {"a": 1.0, "b": 1.0, "c": [1.0, 1.0]}


@pytest.mark.parametrize("method", ["auto", "posterior", "exponential"])
def test_a_prior_on_some_parameters_leaves_the_others_to_the_data(method):
    covariance = np.array([[2.0, 1], [1, 2]])
    block = dist.MultivariateNormal(double(0, 0), torch.tensor(covariance))
    prior = {"c": block, "a": dist.Normal(0.0, 1.0)}
    options = {"t_end": 1e6} if method == "exponential" else {}
    options |= {"noise_std": 1, "prior": prior, "method": method, "seed": 0}
    result = solve(identity, [4, 4, 4, 2], START, **options)
    posterior = np.linalg.inv(np.eye(2) + np.linalg.inv(covariance))
    assert identity(result.x) == pytest.approx([2, 4, *posterior @ [4, 2]], abs=0.01)
    if result.std is not None:
        expected = [0.5**0.5, 1, *np.diag(posterior) ** 0.5]
        assert identity(result.std) == pytest.approx(expected, rel=0.02)


def test_a_uniform_prior_is_a_box_and_pulls_nowhere():
    prior = {"a": dist.Uniform(0.0, 3.0), "c": dist.Uniform(0.0, 10.0)}
    assert solve(lambda p: p, [0], [0.1], prior=dist.Uniform(0.1, 1.0)).x == [0.1]
    result = solve(identity, [4, 4, 9, 2], START, noise_std=5, prior=prior)
    assert identity(result.x) == pytest.approx([3, 4, 9, 2], abs=0.01)
    with pytest.raises(ValueError, match="'a' lie outside the support"):
        solve(identity, [4, 4, 9, 2], START, prior=prior, bounds={"a": (5, 6)})


def test_the_posterior_of_what_the_data_ignore_is_its_uniform_prior():
    prior = dist.Uniform(double(0, 0), double(6, 6))
    result = solve(lambda p: p[:1], [2], noise_std=0.1, prior=prior, method="posterior", seed=0)
    assert result.x.tolist() == pytest.approx([2, 3], abs=0.05)
    assert result.std.tolist() == pytest.approx([0.1, 3**0.5], rel=0.05)


def test_priors_by_name_stand_in_for_the_start():
    prior = {
        "a": dist.Uniform(0.0, 9.0),
        "b": dist.LogNormal(0.0, 1.0),
        "c": dist.Gamma(double(2, 2), 1.0),
    }
    result = solve(identity, [4, 4, 9, 2], noise_std=1e-3, prior=prior, seed=0)
    assert isinstance(result.x["b"], torch.Tensor)
    assert identity(result.x) == pytest.approx([4, 4, 9, 2], rel=1e-4)
    assert identity(result.std) == pytest.approx([1e-3] * 4, rel=0.02)


@pytest.mark.parametrize(
    "prior", [dist.Poisson(1.0), dist.Dirichlet(torch.ones(2)), dist.VonMises(0.0, 1.0)]
)
def test_a_prior_without_such_a_map_is_refused(prior):
    with pytest.raises(TypeError, match=f"continuous.*got {type(prior).__name__}"):
        solve(lambda p: p, [1, 1], [0.5, 0.5], prior=prior)


def test_the_tensors_of_a_transform_move_to_the_parameters_device(monkeypatch):
    monkeypatch.setattr(priors, "_require_proper", lambda _: None)  # Meta tensors are empty.
    affine = dist.AffineTransform(torch.zeros(2), torch.ones(2))
    transforms = [affine, dist.ComposeTransform([affine.inv, dist.ExpTransform()])]
    like = torch.empty(2, device="meta")
    prior = priors.make_prior(
        dist.TransformedDistribution(dist.Normal(torch.zeros(2), 1), transforms), like
    )
    assert prior.to_gaussian(prior.to_natural(like)).is_meta
    assert affine.loc.is_cpu
