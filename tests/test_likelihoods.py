"""Likelihoods and estimated noise, against SciPy, closed forms and published fits."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch import distributions as dist

from benchmarks import calibration_problems as problems
from benchmarks.problems import NO_DATA, data_folder
from torch_eki import EvaluationError, TEKIOptimizer, solve

needs_data = pytest.mark.skipif(data_folder() is None, reason=NO_DATA)
T = np.linspace(0, 4, 30)
RANDOM = np.random.default_rng(0)
DESIGN = np.stack([np.ones(30), -T], 1)


def decay(p):
    return p[..., :1] * np.exp(-p[..., 1:2] * T)


MEAN = decay(np.array([40, 0.7]))
COUNTS = RANDOM.poisson(MEAN).astype(float)
FINE, COARSE = MEAN + RANDOM.normal(0, 0.1, 30), MEAN + RANDOM.normal(0, 3, 30)


def best(nll, start=(40, 0.7)):
    options = {"xatol": 1e-8, "fatol": 1e-10}
    return optimize.minimize(
        lambda p: nll(p).sum(), start, method="Nelder-Mead", options=options
    )


def assert_same(result, expected, rel=1e-3):
    assert result.loss == pytest.approx(expected.fun, abs=1e-3)
    assert result.x == pytest.approx(expected.x, rel=rel)


def negative_binomial(outputs):
    mean, phi = outputs
    return dist.NegativeBinomial(phi, logits=(mean / phi).log())


def test_poisson_regression():
    result = solve(lambda p: np.exp(DESIGN @ p), COUNTS, [3, 1], likelihood=dist.Poisson)
    assert_same(
        result, best(lambda p: -stats.poisson.logpmf(COUNTS, np.exp(DESIGN @ p)), (3, 1))
    )
    assert result.converged and result.noise_std is None


@pytest.mark.parametrize(
    ("likelihood", "reference"),
    [
        (lambda mean: dist.StudentT(3.0, mean, 0.1), stats.t(3, scale=0.1)),
        (lambda mean: dist.Cauchy(mean, 0.1), stats.cauchy(scale=0.1)),
        (lambda mean: dist.Laplace(mean, 0.1), stats.laplace(scale=0.1)),
    ],
)
def test_heavy_tails_ignore_outliers(likelihood, reference):
    y = FINE + 30 * (np.arange(30) % 7 == 3)
    result = solve(decay, y, [20, 1], likelihood=likelihood)
    expected = best(lambda p: -reference.logpdf(y - decay(p)))
    assert result.converged
    assert result.loss == pytest.approx(expected.fun, abs=1e-4)
    assert result.x == pytest.approx(expected.x, rel=2e-3)
    assert 0.02 < result.std[0] < 0.15


@pytest.mark.parametrize("high", [np.inf, 0.8])
@pytest.mark.parametrize("seed", range(6))
def test_laplace_errors_reach_the_minimum_of_the_linear_programme(seed, high):
    rng = np.random.default_rng(seed)
    # Whole numbers put many residuals exactly on their kinks, at the start too.
    design, n = rng.integers(-2, 3, (30, 2 + seed)).astype(float), 2 + seed
    y = design @ np.ones(n) + rng.integers(-2, 3, 30)
    start = np.full(n, 1.0 if high > 1 else 0.0)
    options = {"likelihood": lambda mean: dist.Laplace(mean, 0.5), "bounds": (-np.inf, high)}
    result = solve(lambda p: design @ p, y, start, seed=seed, **options)
    exact = optimize.linprog(
        np.r_[np.zeros(n), np.full(60, 2.0)],
        A_eq=np.c_[design, np.eye(30), -np.eye(30)],
        b_eq=y,
        bounds=[(None, high)] * n + [(0, None)] * 60,
    )
    assert result.converged
    assert result.loss == pytest.approx(exact.fun, abs=1e-3)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("form", ["tuple", "dict", "array"])
def test_a_model_can_pass_on_a_scale(form, batched):
    model, read = {
        "tuple": (lambda p: (decay(p), p[..., 2]), lambda out: out),
        "dict": (lambda p: {"sd": p[..., 2], "mean": decay(p)}, lambda o: (o["mean"], o["sd"])),
        "array": (
            lambda p: np.concatenate([decay(p), p[..., 2:]], -1),
            lambda out: (out[:-1], out[-1]),
        ),
    }[form]
    options = {"likelihood": lambda out: dist.Normal(*read(out)), "batched": batched}
    result = solve(model, COARSE, [30, 1, 1], log_scale=True, **options)
    assert_same(result, best(lambda p: -stats.norm.logpdf(COARSE, decay(p), p[2]), (40, 1, 3)))


@pytest.mark.parametrize(
    "likelihood",
    [
        dist.Poisson,
        lambda mean: dist.Poisson(mean),
        {"b": dist.Poisson, "a": dist.Poisson},
        lambda out: {"b": dist.Poisson(out["b"]), "a": dist.Poisson(out["a"])},
    ],
)
def test_series_with_gaps_under_a_likelihood(likelihood):
    gaps = np.arange(30) == 12
    y = np.where(gaps, np.nan, COUNTS)

    def model(p):
        mean = np.where(gaps, np.nan, decay(p))
        return {"a": mean[:10], "b": mean[10:]}

    result = solve(model, {"a": y[:10], "b": y[10:]}, [30, 1], likelihood=likelihood)
    assert_same(result, best(lambda p: -stats.poisson.logpmf(COUNTS, decay(p))[~gaps]))


@pytest.mark.parametrize(
    ("likelihood", "variance"),
    [
        (dist.Poisson, lambda mean: mean),
        (lambda mean: dist.Binomial(99, mean / 99), lambda mean: mean * (1 - mean / 99)),
        (lambda mean: negative_binomial((mean, 5.0)), lambda mean: mean + mean**2 / 5),
        (lambda mean: dist.Gamma(4.0, 4 / mean), lambda mean: mean**2 / 4),
        (lambda mean: dist.Normal(mean, mean / 2), lambda mean: mean**2 / 6),
    ],
)
def test_standard_errors_come_from_the_fisher_information(likelihood, variance):
    result = solve(
        lambda p: DESIGN @ p, COUNTS + 1, [3, 1], likelihood=lambda e: likelihood(e.exp())
    )
    mean = np.exp(DESIGN @ result.x)
    information = DESIGN.T * mean**2 / variance(mean) @ DESIGN
    assert result.covariance() == pytest.approx(np.linalg.inv(information), rel=1e-2)


def test_labels_and_a_mean_of_exactly_zero():
    y = pd.Series([*COUNTS, 0], [*T, -1.0])[::-1]
    result = solve(
        lambda p: pd.Series([0, *decay(p)], [-1.0, *T]), y, [30, 1], likelihood=dist.Poisson
    )
    assert_same(result, best(lambda p: -stats.poisson.logpmf(COUNTS, decay(p))))


def test_outputs_outside_the_support_are_failed_runs():
    result = solve(lambda p: p[0] - p[1] * T, COUNTS, [90, 1], likelihood=dist.Poisson)
    expected = best(lambda p: -stats.poisson.logpmf(COUNTS, p[0] - p[1] * T), (30, 5))
    assert result.failures
    assert_same(result, expected, rel=1e-2)
    with pytest.raises(EvaluationError, match="likelihood refused"):
        solve(lambda p: -decay(p), COUNTS, [30, 1], likelihood=dist.Poisson)
    with pytest.raises(EvaluationError, match="impossible"):
        solve(lambda p: decay(p) * (T > 0), COUNTS, [30, 1], likelihood=dist.Poisson)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observations": COARSE}, "outside the support of Poisson"),
        ({"observations": COUNTS[:5]}, r"shape of observations, \(5,\)"),
        ({"observations": COUNTS + 1j}, "real observations"),
        ({"likelihood": lambda mean: mean.sum()}, "must return a torch.distributions"),
        ({"likelihood": dist.Poisson(1.0)}, "must be a function"),
        ({"noise_std": 1}, "states the noise itself"),
        ({"discrepancy": 1}, "known noise"),
    ],
)
def test_a_likelihood_that_does_not_fit_is_refused(change, message):
    arguments = {"observations": COUNTS, "x0": [30, 1], "likelihood": dist.Poisson}
    with pytest.raises((ValueError, TypeError), match=message):
        solve(decay, **(arguments | change))


@pytest.mark.parametrize("option", [{"likelihood": dist.Poisson}, {"noise_std": "estimate"}])
def test_a_closure_takes_neither(option):
    with pytest.raises(ValueError, match="loss_fn"):
        TEKIOptimizer([torch.zeros(2)], **option)


@pytest.mark.parametrize(
    "option", [{"likelihood": negative_binomial}, {"noise_std": "estimate"}]
)
def test_executors_checkpoints_and_tell_give_the_same_fit(option, tmp_path):
    def model(p):
        p = np.asarray(p)
        return (decay(p), 20.0) if "likelihood" in option else decay(p)

    options = {"observations": COUNTS, "seed": 0, **option}
    expected = solve(model, x0=[30, 1], **options)
    saved = {"x0": [30, 1], "checkpoint": tmp_path / "fit"}
    with ThreadPoolExecutor(2) as pool:
        solve(model, executor=pool, max_evaluations=9, **options, **saved)
    for _ in range(2):
        resumed = solve(model, **options, **saved)
        assert resumed.x == pytest.approx(expected.x, rel=1e-4)
        assert resumed.noise_std == pytest.approx(expected.noise_std)
    with pytest.raises(ValueError, match=r"likelihood|noise"):
        solve(model, COUNTS, seed=0, **saved)
    opt = TEKIOptimizer([torch.tensor([30, 1]).double()], **options)
    while not opt.finished:
        opt.tell([model(point) for point in opt.ask()])
    assert opt.result().x.numpy() == pytest.approx(expected.x, rel=1e-4)
    assert opt.result().noise_std == pytest.approx(expected.noise_std)


def test_one_estimated_level_is_least_squares():
    plain = solve(decay, COARSE, [30, 1])
    result = solve(decay, COARSE, [30, 1], noise_std="estimate")
    level = (2 * plain.loss / 30) ** 0.5
    assert result.noise_std == pytest.approx(level, rel=1e-4)
    assert result.loss == pytest.approx(-stats.norm.logpdf(COARSE, decay(plain.x), level).sum())
    assert result.std == pytest.approx(plain.std * (28 / 30) ** 0.5, rel=1e-2)
    assert result.evaluations <= 1.5 * plain.evaluations


@pytest.mark.parametrize("unit", [1.0, 1e-12])
@pytest.mark.parametrize(
    ("arrange", "keys"),
    [
        (lambda a, b: {"a": a, "b": b}, "ab"),
        (lambda a, b: [a, b], (0, 1)),
        (lambda a, b: np.stack([a, b], 1), (0, 1)),
        (lambda a, b: pd.DataFrame({"a": a, "b": b}), "ab"),
    ],
)
def test_each_series_gets_its_own_level(arrange, keys, unit):
    def nll(p):
        return -stats.norm.logpdf([FINE, COARSE], decay(p), p[2:, None])

    expected = best(nll, (40, 0.7, 0.1, 3))
    result = solve(
        lambda p: arrange(unit * decay(p), decay(p)),
        arrange(unit * FINE, COARSE),
        [30, 1],
        noise_std="estimate",
    )
    assert result.x == pytest.approx(expected.x[:2], rel=1e-4)
    assert result.loss == pytest.approx(expected.fun + 30 * np.log(unit), abs=1e-3)
    levels = [result.noise_std[keys[0]] / unit, result.noise_std[keys[1]]]
    assert levels == pytest.approx(expected.x[2:], rel=1e-3)
    assert "noise_std" in repr(result)


def test_one_series_is_estimated_beside_one_that_is_stated():
    def nll(p):
        return -stats.norm.logpdf([FINE, COARSE], decay(p), [[2.0], [p[2]]])

    expected = best(nll, (40, 0.7, 3))
    y, noise = {"a": FINE, "b": COARSE}, {"a": 2.0, "b": "estimate"}
    result = solve(lambda p: dict.fromkeys("ab", decay(p)), y, [30, 1], noise_std=noise)
    assert result.loss == pytest.approx(expected.fun, abs=1e-3)
    assert result.noise_std == pytest.approx({"b": expected.x[2]}, rel=1e-3)


def test_levels_nest_as_the_series_do():
    def arrange(a, b):
        return {"site": {"fine": a, "rest": [b[:10], b[10:].reshape(10, 2)]}}

    y = arrange(FINE, COARSE)
    result = solve(lambda p: arrange(decay(p), decay(p)), y, [30, 1], noise_std="estimate")
    stated = solve(
        lambda p: arrange(decay(p), decay(p)), y, [30, 1], noise_std=result.noise_std
    )
    assert stated.x == pytest.approx(result.x, rel=1e-4)
    assert "site[rest][1][1]: " in repr(result)


def test_exact_data_have_a_level_near_zero():
    result = solve(decay, MEAN, [30, 1], noise_std="estimate")
    assert result.x == pytest.approx([40, 0.7]) and result.noise_std < 1e-6
    assert result.converged and np.isfinite(result.loss)


def test_too_few_data_for_a_level():
    with pytest.raises(ValueError, match=r"at least 2 data.*\['b'\]"):
        solve(decay, {"a": FINE, "b": 1.0}, [1, 1], noise_std="estimate")
    with pytest.warns(UserWarning, match="each of the 30 columns"):
        TEKIOptimizer([torch.ones(2)], observations=np.ones((2, 30)), noise_std="estimate")


@needs_data
def test_influenza_under_poisson_counts():
    flu = problems.influenza()
    result = solve(flu.predict, flu.y, [1.5, 0.4], likelihood=dist.Poisson)
    assert result.loss == pytest.approx(flu.poisson_nll, abs=1e-3)
    assert result.x == pytest.approx(flu.poisson_best, rel=1e-3)
    assert result.std == pytest.approx(flu.poisson_std, rel=0.05)


@needs_data
def test_influenza_under_negative_binomial_counts():
    flu = problems.influenza()
    options = {"likelihood": negative_binomial, "log_scale": True}
    result = solve(lambda p: (flu.predict(p), p[2]), flu.y, [1.5, 0.4, 3], **options)
    assert result.loss == pytest.approx(flu.least_nll, abs=1e-3)
    assert result.x == pytest.approx(flu.best, rel=5e-3)
    assert result.std == pytest.approx(flu.std, rel=0.05)


@needs_data
def test_boehm_has_its_published_noise_levels():
    boehm = problems.boehm()
    start = np.clip(1.5 * boehm.best, boehm.low, boehm.high)
    options = {"bounds": (boehm.low, boehm.high), "log_scale": True, "noise_std": "estimate"}
    result = solve(boehm.predict, list(boehm.y), start, **options)
    assert result.loss == pytest.approx(boehm.least_nll, abs=0.01)
    assert result.noise_std == pytest.approx(boehm.noise_std[:, 0], rel=0.02)
