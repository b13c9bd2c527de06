"""Fields with more unknowns than members, against dense algebra and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares, lsq_linear, minimize
from torch import distributions

from torch_eki import (
    Darcy2D,
    EvaluationWarning,
    LaplacianPrior,
    MaternPrior,
    TEKIOptimizer,
    solve,
)
from torch_eki._problem.modes import Modes
from torch_eki._problem.prior import make_prior

F64 = torch.float64


def matern(shape, length=0.2, **options):
    return MaternPrior(shape, length, dtype=F64, **options)


def covariance_of(prior):
    if isinstance(prior, distributions.Normal):
        return prior.variance.diag().numpy()
    return prior.covariance_matrix.numpy()


class Blur:
    """Gaussian averages of a draw from the prior, with the exact posterior."""

    noise_std = 0.05

    def __init__(self, prior, outputs=20, weight=1.0):
        self.prior, self.covariance = prior, covariance_of(prior) / weight
        self.mean, random = prior.mean.numpy(), np.random.default_rng(0)
        n = len(self.mean)
        apart = np.linspace(0, 1, outputs)[:, None] - np.linspace(0, 1, n)
        self.matrix = np.exp(-((apart / 0.04) ** 2))
        self.matrix /= self.matrix.sum(1, keepdims=True)
        self.root = np.linalg.cholesky(self.covariance)
        self.truth = self.mean + self.root @ random.standard_normal(n)
        self.y = self.matrix @ self.truth + self.noise_std * random.standard_normal(outputs)
        cross = self.matrix @ self.covariance
        gain = np.linalg.solve(
            cross @ self.matrix.T + self.noise_std**2 * np.eye(outputs), cross
        )
        self.x = self.mean + (self.y - self.matrix @ self.mean) @ gain
        self.posterior = self.covariance - cross.T @ gain
        self.std = self.posterior.diagonal() ** 0.5

    def __call__(self, u):
        return self.matrix @ np.asarray(u, float)

    def loss(self, u):
        z = np.linalg.solve(self.root, np.asarray(u) - self.mean)
        return (np.sum((self(u) - self.y) ** 2) / self.noise_std**2 + z @ z) / 2

    def fit(self, x0=None, forward=None, **options):
        options = {"prior": self.prior, "noise_std": self.noise_std, "seed": 0, **options}
        return solve(forward or self, self.y, x0, **options)

    def error(self, result):
        """The RMS distance from the exact mean, in exact deviations."""
        return np.sqrt(np.mean(((np.asarray(result.x) - self.x) / self.std) ** 2))


def low_rank(n):
    waves = (torch.linspace(0, 3, n, dtype=F64)[:, None] * torch.arange(12)).cos()
    floor = torch.linspace(0.001, 0.002, n, dtype=F64)
    return distributions.LowRankMultivariateNormal(torch.ones(n, dtype=F64), waves / 3, floor)


PRIORS = {
    "matern": lambda n: matern(n, mean=1.0, std=np.linspace(1, 2, n)),
    "laplacian": lambda n: LaplacianPrior(n, 5.0, dtype=F64),
    "dense": lambda n: distributions.MultivariateNormal(
        torch.ones(n, dtype=F64), matern(n).covariance_matrix
    ),
    "low-rank": low_rank,
    "independent": lambda n: distributions.Normal(torch.ones(n, dtype=F64), 2.0),
}


@pytest.fixture(scope="module")
def blur():
    return Blur(matern(400))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(list(PRIORS)), st.integers(2, 30), st.floats(0.1, 10), st.booleans())
def test_the_modes_are_a_root_of_the_covariance(name, n, weight, cosines):
    prior, identity = PRIORS[name](n), torch.eye(n, dtype=F64)
    modes = Modes(make_prior(prior, identity[0]).gaussian, weight, cosines)
    root = modes.offsets(identity)
    np.testing.assert_allclose(root.T @ root, covariance_of(prior) / weight, atol=1e-9)
    np.testing.assert_allclose(modes.coefficients(root), identity, atol=1e-9)
    assert (modes.deviations.diff() <= 1e-6).all()


@pytest.mark.parametrize("name", PRIORS)
def test_every_prior_gives_the_posterior_in_fewer_runs_than_unknowns(name):
    problem = Blur(PRIORS[name](400), weight=2.0)
    result = problem.fit(max_evaluations=150, prior_weight=2.0)
    assert result.method == "gauss-newton"
    assert problem.error(result) < 0.1
    assert result.loss == pytest.approx(problem.loss(result.x))
    np.testing.assert_allclose(result.std, problem.std, rtol=0.1)


def test_independent_coefficients_of_an_expansion_are_taken_in_their_order():
    problem = Blur(LaplacianPrior(400, 5.0, dtype=F64))
    values, vectors = np.linalg.eigh(problem.covariance)
    root = (vectors * values**0.5)[:, ::-1]
    prior = distributions.Normal(torch.zeros(400, dtype=F64), 1.0)
    result = problem.fit(
        None, lambda z: problem(root @ z.numpy()), prior=prior, max_evaluations=150
    )
    assert result.loss == pytest.approx(problem.loss(problem.x), rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "gauss-newton", "posterior"])
def test_left_to_run_it_reaches_the_exact_posterior(blur, method):
    result = blur.fit(method=method)
    assert result.converged
    assert result.evaluations < 600
    np.testing.assert_allclose(result.x, blur.x, atol=1e-5)
    np.testing.assert_allclose(result.covariance(), blur.posterior, atol=1e-5)
    draws = result.sample(4000, seed=0).numpy()
    np.testing.assert_allclose(np.cov(draws.T), blur.posterior, atol=0.1 * blur.std.max() ** 2)


@pytest.mark.parametrize("budget", [2, 9, 12, 20, 35, 60, 100])
def test_every_budget_leaves_an_answer_whose_std_covers_the_truth(blur, budget):
    result = blur.fit(max_evaluations=budget)
    assert result.status == "budget"
    assert budget - 7 <= result.evaluations <= budget
    assert result.loss <= blur.loss(blur.mean) * (1.000001 if budget < 20 else 0.5)
    assert np.mean(np.abs(result.x.numpy() - blur.truth) < 2 * result.std.numpy()) > 0.85


def test_a_start_is_improved_on_whether_rough_or_already_right(blur):
    rough = np.random.default_rng(1).standard_normal(400)
    assert blur.error(blur.fit(rough, max_evaluations=150)) < 0.1
    assert blur.fit(blur.x, max_evaluations=60).loss == pytest.approx(blur.loss(blur.x))


@pytest.mark.parametrize("size", [2, 5, 30])
def test_no_round_exceeds_the_ensemble_size(blur, size):
    sizes = []

    def forward(members):
        sizes.append(len(members))
        return members.numpy() @ blur.matrix.T

    result = blur.fit(None, forward, batched=True, ensemble_size=size, max_evaluations=150)
    assert max(sizes) == len(result.ensemble) == size
    assert blur.error(result) < 0.1


@pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
@pytest.mark.parametrize("fault", ["failures", "noise", "rounding", "float32"])
def test_it_survives_a_faulty_model(blur, fault):
    random = np.random.default_rng(0)
    forward = {
        "failures": lambda u: blur(u) * (np.nan if random.random() < 0.2 else 1),
        "noise": lambda u: blur(u) + 0.005 * random.standard_normal(20),
        "rounding": lambda u: blur(u).round(3),
        "float32": blur,
    }[fault]
    start = torch.zeros(400, dtype=torch.float32 if fault == "float32" else F64)
    result = blur.fit(start, forward, max_evaluations=200)
    assert blur.error(result) < 0.15
    np.testing.assert_allclose(result.std, blur.std, rtol=0.1)


def test_bounds_hold_for_every_run_and_the_least_point_inside_them_is_found():
    blur, low, high = Blur(matern(100)), np.full(100, -0.5), np.full(100, 0.6)
    low[7] = high[7] = 0.0

    def forward(u):
        assert ((low <= u.numpy()) & (u.numpy() <= high)).all()
        return blur(u)

    stacked = np.vstack([blur.matrix / blur.noise_std, np.linalg.inv(blur.root)])
    target = np.append(blur.y / blur.noise_std, np.zeros(100))
    least = lsq_linear(stacked, target, (low, high + 1e-12), method="bvls").cost
    result = blur.fit(None, forward, bounds=(low, high), max_evaluations=90)
    assert not result.failures
    assert result.std[7] == 0
    assert least * 0.999999 <= result.loss < 1.02 * least


def test_a_spread_of_zero_holds_its_parameters():
    blur = Blur(matern(100))
    result = blur.fit(np.zeros(100), spread=np.arange(100) >= 2, max_evaluations=60)
    assert not result.x[:2].any()
    assert result.loss < blur.loss(blur.x) + 30


def test_a_transformed_prior_gives_the_moments_of_its_log_normal(blur):
    prior = distributions.TransformedDistribution(blur.prior, distributions.ExpTransform())
    result = blur.fit(
        None, lambda k: blur(k.log()), prior=prior, method="posterior", max_evaluations=200
    )
    mean = np.exp(blur.x + blur.std**2 / 2)
    np.testing.assert_allclose(result.x, mean, rtol=0.01)
    np.testing.assert_allclose(result.std, mean * np.expm1(blur.std**2) ** 0.5, rtol=0.02)
    assert (result.sample(5) > 0).all()


def test_counts_are_fitted_by_their_likelihood(blur):
    counts = np.random.default_rng(0).poisson(20 * np.exp(blur(blur.truth)))
    design = blur.matrix @ blur.root

    def loss(z):
        rates = 20 * np.exp(design @ z)
        return np.sum(rates - counts * (design @ z)) + z @ z / 2, (rates - counts) @ design + z

    best = minimize(loss, np.zeros(400), jac=True, method="L-BFGS-B", tol=1e-12).x
    curvature = design.T * 20 * np.exp(design @ best) @ design + np.eye(400)
    std = np.sum(blur.root * np.linalg.solve(curvature, blur.root.T).T, 1) ** 0.5
    result = solve(
        lambda u: 20 * np.exp(blur(u)),
        counts,
        prior=blur.prior,
        likelihood=distributions.Poisson,
        max_evaluations=200,
        seed=0,
    )
    np.testing.assert_allclose(result.x, blur.root @ best, atol=0.05)
    np.testing.assert_allclose(result.std, std, rtol=0.05)


def test_a_named_number_beside_a_field_is_found_whatever_its_units(blur):
    prior = {
        "field": blur.prior,
        "tilt": distributions.Normal(torch.zeros((), dtype=F64), 1e-6),
    }
    result = solve(
        lambda p: np.append(blur(p["field"]), 1e6 * float(p["tilt"])),
        np.append(blur.y, 0.7),
        prior=prior,
        noise_std=0.05,
        max_evaluations=100,
        seed=0,
    )
    assert float(result.x["tilt"]) == pytest.approx(0.7e-6, rel=0.01)
    assert float(result.std["tilt"]) == pytest.approx(0.05e-6, rel=0.01)


def test_a_nonlinear_field_too_large_for_the_axes_converges_along_its_modes():
    prior = matern(1500, 0.3, nu=np.inf)
    values, vectors = np.linalg.eigh(prior.covariance_matrix[::50, ::50].numpy())
    root = (vectors * values.clip(0) ** 0.5)[:, -15:]
    y = np.exp(np.sin(np.arange(30) / 5)) + 0.02 * np.random.default_rng(0).standard_normal(30)
    least = least_squares(lambda z: np.append((np.exp(root @ z) - y) / 0.02, z), np.zeros(15))
    result = solve(lambda u: u[::50].exp(), y, prior=prior, noise_std=0.02, seed=0)
    assert result.converged
    assert result.evaluations < 600
    assert result.loss == pytest.approx(least.cost, abs=2e-3)


def test_darcy_flow_is_fitted_to_its_noise():
    torch.manual_seed(0)
    model, prior = Darcy2D(16, wells=4), MaternPrior((16, 16), 0.3)
    truth = prior.sample()
    heads = model(truth) + 0.003 * torch.randn(80)
    result = solve(
        model, heads, prior=prior, noise_std=0.003, batched=True, max_evaluations=200, seed=0
    )
    assert (model(result.x) - heads).std() < 0.003
    assert ((result.x - truth).abs() < 2 * result.std).float().mean() > 0.88


def test_a_checkpoint_resumes_to_the_same_answer(blur, tmp_path):
    def interrupted(u, runs=[]):  # noqa: B006
        runs.append(0)
        if len(runs) == 70:
            raise KeyboardInterrupt
        return blur(u)

    options = {"max_evaluations": 150, "checkpoint": tmp_path / "fit.pt"}
    with pytest.raises(KeyboardInterrupt):
        blur.fit(None, interrupted, **options)
    resumed, whole = blur.fit(**options), blur.fit(max_evaluations=150)
    assert resumed.x.equal(whole.x)
    assert resumed.std.equal(whole.std)


def test_the_optimizer_steps_along_the_modes(blur):
    u = torch.zeros(400, dtype=F64, requires_grad=True)
    optimizer = TEKIOptimizer(
        [u], forward=blur, observations=blur.y, prior=blur.prior, noise_std=0.05, seed=0
    )
    for _ in range(7):
        optimizer.step()
    assert blur.loss(u.detach()) < 1.01 * blur.loss(blur.x)


@pytest.mark.parametrize("method", ["auto", "posterior"])
def test_an_ensemble_from_the_prior_smaller_than_n_is_no_limit(blur, method):
    ensemble = blur.mean + np.random.default_rng(2).standard_normal((30, 400)) @ blur.root.T
    result = blur.fit(ensemble=ensemble, method=method, max_evaluations=150)
    assert blur.error(result) < 0.1
    np.testing.assert_allclose(result.std, blur.std, rtol=0.1)


def test_the_stochastic_method_warns_only_when_its_members_are_too_few(blur):
    with pytest.warns(EvaluationWarning, match="collapsed: 10 members are too few"):
        few = blur.fit(method="stochastic", ensemble_size=10)
    many = blur.fit(method="stochastic", ensemble_size=300)
    ratios = [np.median(np.asarray(fit.ensemble).std(0) / blur.std) for fit in (few, many)]
    assert ratios[0] < 0.5
    assert ratios[1] == pytest.approx(1, abs=0.15)


def test_a_map_puts_the_first_row_at_the_bottom():
    from matplotlib.figure import Figure

    from torch_eki.plots import plot_field

    ax = plot_field(torch.arange(6.0), (2, 3), ax=Figure().subplots(), label="u")
    assert ax.images[0].get_array().tolist() == [[0, 1, 2], [3, 4, 5]]
    assert ax.images[0].origin == "lower"
    with pytest.raises(ValueError, match="Pass shape="):
        plot_field(np.zeros(6))
