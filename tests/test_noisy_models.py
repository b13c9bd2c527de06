"""Models that are as noisy as their data, against posteriors in closed form."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from torch import distributions as dist

from benchmarks.chaos_problems import SIMULATORS
from tests.base_problem import posterior, standard_prior, tensor
from torch_eki import TEKIOptimizer, solve
from torch_eki._methods.posterior.regression import Regression

NOISE = 0.1
TRUTH = np.array([1.0, 2.0, -0.5])


class Simulator:
    """Au plus noise of ``level`` times the data's, with its exact posterior."""

    def __init__(self, level=1.0, outputs=20, seed=0):
        self.random, self.level = np.random.default_rng(seed), level
        self.matrix = self.random.normal(size=(outputs, 3))
        self.y = self.matrix @ TRUTH + NOISE * self.random.normal(size=outputs)
        self.mean, covariance = posterior(self.matrix, self.y)
        self.std = np.diag(covariance) ** 0.5

    def __call__(self, u):
        clean = np.asarray(u) @ self.matrix.T
        return clean + self.level * NOISE * self.random.normal(size=clean.shape)

    def fit(self, x0=(0.5, 0.5, 0.5), forward=None, **options):
        defaults = {"noise_std": NOISE, "prior": standard_prior(3), "seed": 0, "batched": True}
        return solve(forward or self, self.y, x0, **(defaults | options))

    def assert_found(self, result):
        assert (result.status, result.method) == ("converged", "posterior")
        assert (abs(np.asarray(result.x) - self.mean) < 0.6 * self.std).all()
        np.testing.assert_allclose(result.std, self.std, rtol=0.25)


@pytest.mark.parametrize("method", ["auto", "posterior"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"x0": None},
        {"prior": None},
        {"prior": dist.Normal(tensor([0, 0, 0]), 1e4)},
        {"bounds": (-4, 4)},
        {"x0": None, "prior": None, "bounds": ([-4] * 3, [4] * 3)},
        {"x0": torch.ones(3)},
        {"ensemble": np.random.default_rng(0).normal(size=(12, 3))},
        {"lr": 0.5},
    ],
)
def test_the_posterior_is_found_from_any_kind_of_start(method, options):
    model = Simulator()
    model.assert_found(model.fit(method=method, **options))


@pytest.mark.parametrize("outputs", [4, 1000])
def test_few_outputs_and_many(outputs):
    model = Simulator(outputs=outputs)
    model.assert_found(model.fit())


@pytest.mark.parametrize("level", [5, 30])
def test_the_std_of_a_model_that_is_noisier_than_its_data_includes_that_noise(level):
    model = Simulator(level)
    result = model.fit()
    assert result.converged
    assert (abs(result.x - model.mean) < 3 * result.std).all()
    assert (result.std < level / 2 * model.std).all()


def test_posterior_also_averages_noise_that_the_default_would_not_switch_for():
    model = Simulator(0.15)
    model.assert_found(model.fit(method="posterior"))


@pytest.mark.parametrize("level", [0, 0.05])
def test_a_clean_or_mildly_noisy_fit_pays_no_run_for_the_watch(level):
    auto, named = (Simulator(level).fit(method=name) for name in ("auto", "gauss-newton"))
    assert auto.method == "gauss-newton"
    assert auto.evaluations == named.evaluations
    assert auto.x.tolist() == named.x.tolist()


def test_without_a_stated_noise_the_units_of_the_outputs_choose_no_method():
    assert Simulator(30).fit(noise_std=None, prior=None).method == "gauss-newton"


@pytest.mark.parametrize("x0", [None, [0.5, 0.5, 0.5]])
def test_deterministic_chaos_counts_as_noise(x0):
    model = Simulator(0)
    phases = 1e12 * model.random.normal(size=(3, 20))

    def chaotic(u):
        return model(u) + 2**0.5 * NOISE * np.sin(np.asarray(u) @ phases)

    model.assert_found(model.fit(x0, chaotic))


def test_noise_that_sets_in_only_near_the_answer():
    model = Simulator()

    def forward(u):
        return np.where(u[:, 1:2] > 1, model(u), u @ model.matrix.T)

    model.assert_found(model.fit(forward=forward))


@pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
@pytest.mark.parametrize("wall", [False, True])
def test_failed_runs_are_left_out(wall):
    model = Simulator()

    def forward(u):
        unlucky = model.random.random((len(u), 1)) < 0.2
        failed = u[:, 1:2] > model.mean[1] + model.std[1] if wall else unlucky
        return np.where(failed, np.nan, model(u))

    result = model.fit(forward=forward)
    assert result.failures
    model.assert_found(result)


def test_an_answer_on_a_bound():
    model, high = Simulator(), np.array([9, 1.5, 9])
    result = model.fit(prior=None, bounds=(-9, high))
    expected = lsq_linear(model.matrix, model.y, (-9, high)).x
    assert result.converged
    assert (abs(result.x - expected) < model.std).all()
    assert (result.ensemble <= high).all()


def test_parameters_that_are_held_or_have_no_effect():
    model = Simulator()
    options = {"prior": None, "spread": [1, 1, 1, 1, 0]}
    result = model.fit(np.ones(5), lambda u: model(u[:, :3]), **options)
    assert result.converged
    assert result.x[4] == 1
    assert result.std[3:].tolist() == [np.inf, 0]
    assert (abs(result.x[:3] - model.mean) < 0.6 * model.std).all()


def test_a_stochastic_simulator_under_a_likelihood():
    """Equal counts y with the rate exp(u) give u = log y, with a deviation of 1/√Σy."""
    random, counts = np.random.default_rng(0), np.full(30, 100.0)
    result = solve(
        lambda u: random.poisson(np.exp(u.item()), 30) + 0.1,
        counts,
        prior=dist.Normal(tensor([4.0]), 1.0),
        likelihood=dist.Poisson,
        seed=0,
    )
    assert (result.status, result.method) == ("converged", "posterior")
    assert result.x.item() == pytest.approx(np.log(100), abs=0.015)
    assert result.std.item() == pytest.approx(3000**-0.5, rel=0.25)


@pytest.mark.parametrize("budget", [45, 100, 160])
def test_the_answer_is_covered_by_its_std_whenever_the_budget_ends(budget):
    model = Simulator()
    result = model.fit(None, max_evaluations=budget)
    assert result.status == "budget"
    assert (abs(result.x.numpy() - model.mean) < 2 * result.std.numpy()).all()
    assert (result.std.numpy() < 4 * model.std).all()


def test_more_runs_bring_the_answer_nearer_and_tol_asks_for_them():
    def error(tol):
        models = [Simulator(seed=seed) for seed in range(2)]
        return np.sqrt(np.mean([((m.fit(tol=tol).x - m.mean) / m.std) ** 2 for m in models]))

    assert error(0.1) < 0.4
    assert error(0.01) < 0.15


def test_a_state_dict_resumes_every_stage_bit_for_bit():
    model = Simulator(0)
    phases = 1e12 * model.random.normal(size=(3, 20))
    options = {"observations": model.y, "noise_std": NOISE, "seed": 0, "batched": True}
    options["forward"] = lambda u: model(u) + NOISE * np.sin(u.numpy() @ phases)
    u, same = tensor([0.5] * 3), tensor([0.5] * 3)
    first = TEKIOptimizer([u], **options)
    for _ in range(10):
        second = TEKIOptimizer([same], **options)
        second.load_state_dict(first.state_dict())
        assert first.step() == second.step()
        assert u.equal(same)
    assert first.result().method == "posterior"


def test_lorenz_63_from_its_time_averages():
    lorenz, random = SIMULATORS[0], np.random.default_rng(1)
    repeats = lorenz.repeats(400)
    result = solve(
        lambda u: lorenz.run(u.numpy(), random),
        repeats[0],
        prior=lorenz.prior(),
        noise_cov=np.cov(repeats.T),
        batched=True,
        max_evaluations=250,
        seed=0,
    )
    assert result.method == "posterior"
    assert (abs(result.x.numpy() - lorenz.truth) < 3 * result.std.numpy()).all()
    assert (result.std.numpy() < [0.01, 0.1]).all()


@settings(derandomize=True, deadline=None, max_examples=15)
@given(seed=st.integers(0, 1000), kept=st.floats(0.05, 0.95), d=st.integers(1, 4))
def test_the_running_regression_is_weighted_least_squares(seed, kept, d):
    random = np.random.default_rng(seed)
    x, y, at = random.normal(size=(17, d)), random.normal(size=(17, 3)), random.normal(size=d)
    first = Regression.of(tensor(x[:9]), tensor(y[:9]))
    fit = Regression.of(tensor(x[9:]), tensor(y[9:]), first, kept)
    weights = np.repeat([kept / 9, (1 - kept) / 8], [9, 8])[:, None]
    line = np.linalg.lstsq(np.c_[np.ones(17), x] * weights**0.5, y * weights**0.5, rcond=None)[
        0
    ]
    np.testing.assert_allclose(fit.at(tensor(at)), np.r_[1, at] @ line, atol=1e-9)
    assert fit.variance == pytest.approx((weights**2).sum())


def test_chaos_that_is_smooth_from_near_by_is_not_fitted_as_a_clean_model():
    model = Simulator(0)
    phases = 1e5 * model.random.normal(size=(3, 20))
    result = model.fit(forward=lambda u: model(u) + 2**0.5 * NOISE * np.sin(u @ phases))
    model.assert_found(result)


def test_a_narrow_peak_that_fits_poorly_is_not_taken_for_chaos():
    t = np.linspace(4999, 5001, 80)

    def peak(u):
        return u[0] * np.exp(-(((t - u[1]) / 0.2) ** 2))

    y = peak([3, 5000.1]) + 0.3 * np.random.default_rng(0).normal(size=80)
    result = solve(peak, y, [2, 5000], noise_std=0.05, seed=0)
    assert result.method == "gauss-newton"
    assert result.x[1] == pytest.approx(5000.1, abs=0.03)
