"""Profile intervals agree with closed forms, and say where they do not close."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

from tests.base_problem import NOISE, A, Recorded, linear, posterior, standard_prior
from torch_eki import profile, solve
from torch_eki._methods.protocol import State
from torch_eki._results.intervals import two_sided_quantile

T = np.linspace(0, 4, 30)
ERRORS = np.random.default_rng(0).normal(size=30)
RISE = stats.chi2.ppf(0.95, 1) / 2


def decay(p):
    return p[0] * np.exp(-p[1] * T)


Y = decay([2, 0.7]) + 0.5 * ERRORS
BEST = solve(decay, Y, [2, 0.7]).x


def of_decay(model=decay, x=BEST, **options):
    return profile(model, Y, x, **{"noise_std": 0.5, "seed": 0} | options)


def rate_interval():
    def least(rate):
        shape = np.exp(-rate * T)
        return 0.5 * (Y @ Y - (shape @ Y) ** 2 / (shape @ shape)) / 0.25

    def excess(rate):
        return least(rate) - least(BEST[1]) - RISE

    return brentq(excess, 0, BEST[1]), brentq(excess, BEST[1], 9)


@pytest.mark.parametrize("freedom", [1, 2, 7, 100, 10**6])
@pytest.mark.parametrize("level", [0.1, 0.95, 0.999])
def test_the_quantile_is_students(level, freedom):
    expected = stats.t.ppf((1 + level) / 2, freedom)
    assert two_sided_quantile(level, freedom) == pytest.approx(expected, rel=1e-5)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.integers(0, 99),
    st.integers(1, 3),
    st.floats(0.5, 0.99),
    st.integers(-12, 12),
    st.booleans(),
)
def test_a_linear_model_has_the_textbook_intervals(seed, n, level, decades, known):
    rng, unit = np.random.default_rng(seed), 10.0**decades
    a, y = (rng.normal(size=(8, n)) + 1) / unit, rng.normal(size=8)
    x, (squares,) = np.linalg.lstsq(a, y, rcond=None)[:2]
    law = stats.norm() if known else stats.t(8 - n, scale=(squares / (8 - n)) ** 0.5)
    half = law.ppf((1 + level) / 2) * np.linalg.inv(a.T @ a).diagonal() ** 0.5
    found = profile(lambda p: a @ p, y, x, level=level, noise_std=1 if known else None)
    assert found.converged
    np.testing.assert_allclose([x - found.low, found.high - x], [half, half], rtol=2e-3)


def test_a_prior_is_part_of_the_loss():
    mean, covariance = posterior()
    x = torch.tensor(mean)
    found = profile(linear, A @ [1, 2], x, noise_std=NOISE, prior=standard_prior())
    assert found.high.dtype == torch.float64
    np.testing.assert_allclose(found.high - x, 1.96 * covariance.diagonal() ** 0.5, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"log_scale": True}, {"bounds": (1e-3, 1e3)}])
def test_a_skewed_interval_is_the_same_in_any_coordinates(options):
    found = of_decay(**options)
    assert (found.low[1], found.high[1]) == pytest.approx(rate_interval(), rel=2e-3)
    assert found.evaluations < 300
    assert not found.remarks


def test_a_count_has_its_likelihood_ratio_interval():
    found = profile(
        lambda p: p, [3], [3.0], likelihood=torch.distributions.Poisson, bounds=(0, 99)
    )

    def excess(mean):
        return stats.poisson.logpmf(3, 3) - stats.poisson.logpmf(3, mean) - RISE

    expected = brentq(excess, 0.1, 3), brentq(excess, 3, 20)
    assert (found.low[0], found.high[0]) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("options", "ends"),
    [
        ({}, (-np.inf, np.inf)),
        ({"log_scale": True}, (0, np.inf)),
        ({"bounds": ([0, 0, 0.3], [9, 9, 7])}, (0.3, 7)),
    ],
)
def test_an_interval_that_does_not_close_ends_at_the_bound_or_never(options, ends):
    found = of_decay(x=[*BEST, 1], **options)
    assert (found.low[2], found.high[2]) == ends
    assert (found.low[1], found.high[1]) == pytest.approx(rate_interval(), rel=2e-3)
    assert str(found).endswith("not limited by the data")


def test_only_a_product_is_determined():
    found = of_decay(lambda p: decay([p[0] * p[2], p[1]]), [*BEST, 1], log_scale=True)
    assert (found.low[[0, 2]].tolist(), found.high[[0, 2]].tolist()) == ([0, 0], [np.inf] * 2)


@pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
@pytest.mark.parametrize("start", [20.0, 1e5])
@pytest.mark.parametrize("options", [{}, {"bounds": (0, np.inf)}, {"log_scale": True}])
def test_a_rate_too_fast_to_see_is_limited_from_below_only(start, options):
    def rise(p):
        return -p[0] * np.expm1(-np.maximum(p[1], -50) * T[1:])

    def least(rate):
        return minimize_scalar(lambda size: 50 * np.sum((rise([size, rate]) - 1) ** 2)).fun

    found = profile(rise, np.ones(29), [1, start], noise_std=0.1, parameters=1, **options)
    assert found.low[1] == pytest.approx(brentq(lambda k: least(k) - RISE, 1, 99), rel=5e-3)
    assert found.high[1] == np.inf
    assert found.remarks == {"x[1]": "not limited by the data from above"}


@pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
def test_a_model_that_fails_does_not_close_an_interval():
    wall = (BEST[1] + rate_interval()[1]) / 2
    found = of_decay(lambda p: decay(p) if p[1] < wall else np.nan * T, parameters=[1])
    assert found.high[1] == np.inf
    assert float(found.remarks["x[1]"].removeprefix("the model fails above ")) == pytest.approx(
        wall, rel=0.02
    )


def test_a_better_minimum_beyond_a_low_ridge_is_taken():
    def wells(p):
        return np.array([p[0] ** 2 - 1, 0.5 * (p[0] + 1)])

    local = solve(wells, [0, 0], [1.0], bounds=(0.6, 2)).x
    found = profile(wells, [0, 0], local, noise_std=1)
    assert found.x == pytest.approx([-1], abs=1e-4)
    assert "not the best fit" in found.message
    for end in (found.low, found.high):
        assert 0.5 * np.sum(wells(end) ** 2) == pytest.approx(RISE, rel=0.01)


def test_names_choose_and_label_the_intervals():
    x = {"size": BEST[0], "rates": BEST[1:]}
    found = of_decay(lambda p: decay([p["size"], p["rates"][0]]), x, parameters=["rates"])
    assert np.isnan(found.low["size"])
    assert (*found.low["rates"], *found.high["rates"]) == pytest.approx(
        rate_interval(), rel=2e-3
    )
    assert str(found).splitlines()[-1].split()[0] == "rates[0]"


def test_an_executor_changes_nothing_and_workers_save_rounds():
    alone = of_decay()
    with ThreadPoolExecutor(2) as executor:
        assert str(of_decay(executor=executor)) == str(alone)
        assert of_decay(executor=executor, workers=16).rounds < 0.7 * alone.rounds


def test_a_budget_leaves_sides_open_and_a_checkpoint_goes_on(tmp_path):
    model, path = Recorded(decay), tmp_path / "profile"
    early = of_decay(model, checkpoint=path, max_evaluations=40)
    assert (early.status, early.converged, early.high[1]) == ("budget", False, np.inf)
    assert early.remarks["x[1]"] == "not finished"
    resumed = of_decay(model, checkpoint=path)
    assert str(resumed) == str(of_decay())
    assert len(model.points) == resumed.evaluations
    with pytest.raises(ValueError, match="profile"):
        of_decay(checkpoint=path, level=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"parameters": [2]}, "indices below 2"),
        ({"parameters": []}, "at least one"),
        ({"method": "posterior"}, "default method"),
        ({"discrepancy": 1}, "no meaning"),
        ({"sigma": 1}, "noise_std"),
        ({"x": np.ones(30), "noise_std": None}, "Pass noise_std"),
    ],
)
def test_bad_input_is_refused_before_the_model_runs(options, message):
    model = Recorded(decay)
    with pytest.raises((ValueError, TypeError), match=message):
        of_decay(model, **options)
    assert not model.points


@pytest.mark.parametrize("budget", [1, 5, 9, 14])
def test_a_budget_may_end_before_the_first_fit_does(budget):
    found = of_decay(x=[1.0, 2.0], max_evaluations=budget)
    assert (found.status, found.low.tolist()) == ("budget", [-np.inf] * 2)
    assert found.loss == pytest.approx(2 * np.sum((decay(found.x) - Y) ** 2))


@pytest.mark.parametrize("stop", [3, 50])
def test_an_interrupted_profile_resumes_to_the_same_result(stop, tmp_path):
    def interrupted(p):
        if len(model.points) == stop:
            raise KeyboardInterrupt
        return decay(p)

    model = Recorded(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        of_decay(model, checkpoint=tmp_path / "profile")
    assert "not finished" in str(caught.value.result)
    resumed = of_decay(model, checkpoint=tmp_path / "profile")
    assert str(resumed) == str(of_decay())
    assert len(model.points) == resumed.evaluations + 1


@pytest.mark.parametrize("budget", [40, None])
def test_a_profile_saved_by_an_older_release_begins_again(budget, tmp_path, monkeypatch):
    old = of_decay(checkpoint=tmp_path / "profile", max_evaluations=budget)
    monkeypatch.setattr(State.kinds["profile"], "version", 99)
    found = of_decay(checkpoint=tmp_path / "profile")
    assert found.converged
    assert found.evaluations > old.evaluations
    assert (found.low[1], found.high[1]) == pytest.approx(rate_interval(), rel=2e-3)


@pytest.mark.parametrize("model", [decay, lambda p: p[0] * p[1] * T])
def test_an_exact_fit_asks_for_the_noise_at_once(model):
    counted = Recorded(model)
    with pytest.raises(ValueError, match=r"fits the data exactly.*Pass noise_std"):
        profile(counted, model([2, 0.7]), [2, 0.7])
    assert len(counted.points) < 100
    assert profile(model, model([2, 0.7]), [2, 0.7], noise_std=0.1, seed=0).converged
