"""A search of a box finds the best minimum, lists the others, and runs like any fit."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit, minimize_scalar

from tests.base_problem import Recorded
from torch_eki import EvaluationError, minimize, solve
from torch_eki._methods.protocol import State

T = np.linspace(0, 4, 30)
ERRORS = np.random.default_rng(0).normal(size=30)
BOX = ([0, 0], [10, 5])


def decay(p):
    return p[0] * np.exp(-p[1] * T)


def wave(p):
    return p[0] * np.sin(p[1] * T)


Y = decay([2, 0.7]) + 0.05 * ERRORS
WAVE = wave([2, 7]) + 0.1 * ERRORS


def search_wave(model=wave, **options):
    return solve(model, WAVE, **{"bounds": ([0.5, 3], [4, 8]), "seed": 0} | options)


def test_one_minimum_is_reached_several_times_and_has_its_standard_errors():
    result = solve(decay, Y, bounds=BOX, seed=0)
    best, covariance = curve_fit(lambda _, *p: decay(p), T, Y, [2, 0.7])
    assert result.status == "converged"
    assert result.evaluations < 600
    np.testing.assert_allclose(result.x, best, rtol=1e-5)
    np.testing.assert_allclose(result.std, covariance.diagonal() ** 0.5, rtol=1e-3)
    first = result.minima[0]
    assert (first.loss, first["x"].tolist()) == (result.loss, result.x.tolist())
    assert first.count >= 3


@pytest.mark.parametrize("seed", range(2))
def test_the_best_of_many_minima_is_found_and_the_others_are_minima_too(seed):
    def least(frequency):
        shape = np.sin(frequency * T)
        size = np.clip(shape @ WAVE / (shape @ shape), 0.5, 4)
        return 0.5 * np.sum((size * shape - WAVE) ** 2)

    result = search_wave(seed=seed)
    assert result.converged
    assert result.x[1] == pytest.approx(7, abs=0.02)
    losses = [found.loss for found in result.minima]
    assert len(losses) > 1
    assert losses == sorted(losses)
    for found in result.minima:
        near = np.clip(found.x[1] + np.array([-0.2, 0.2]), 3, 8)
        assert found.loss <= minimize_scalar(least, bounds=near).fun * 1.001


def test_mirror_images_are_listed_apart():
    result = solve(lambda p: decay([p[0] ** 2, p[1]]), Y, bounds=([-3, 0], [3.5, 5]), seed=0)
    assert result.converged
    images = sorted(found.x[0] for found in result.minima[:2])
    assert images == pytest.approx([-(2**0.5), 2**0.5], rel=0.02)


@pytest.mark.parametrize("model", [decay, lambda p: decay([p[0] * p[2], p[1]])])
def test_a_parameter_that_the_data_leave_open_makes_one_minimum(model):
    result = solve(model, Y, bounds=([0.5, 0, 0.5], [4, 5, 4]), seed=0)
    assert result.converged
    assert sum(found.loss < 1.01 * result.loss for found in result.minima) == 1


@pytest.mark.parametrize("budget", [1, 3, 40, 61, 97, 150])
def test_any_budget_leaves_an_answer(budget):
    result = search_wave(max_evaluations=budget)
    assert result.status == "budget"
    assert result.evaluations <= budget
    assert result.loss == pytest.approx(0.5 * np.sum((wave(result.x) - WAVE) ** 2))
    if budget >= 40:
        assert result.std is not None
        assert result.minima[0].loss == pytest.approx(result.loss, rel=1e-12)
        assert result.minima[0].x.tolist() == result.x.tolist()


def test_starts_share_rounds_so_that_workers_stay_busy():
    with ThreadPoolExecutor(2) as executor:
        shared = search_wave(workers=16, executor=executor)
    assert set(Counter(run["round"] for run in shared.runs).values()) == {16}
    assert shared.converged
    assert shared.evaluations < 2 * search_wave(workers=1).evaluations
    small = search_wave(ensemble_size=4, max_evaluations=100)
    assert max(Counter(run["round"] for run in small.runs).values()) == 4


@pytest.mark.parametrize("stop", [4, 57, 130])
def test_an_interrupted_search_resumes_to_the_same_result(stop, tmp_path):
    def interrupted(p):
        if len(model.points) == stop:
            raise KeyboardInterrupt
        return wave(p)

    model, options = Recorded(interrupted), {"max_evaluations": 200}
    with pytest.raises(KeyboardInterrupt):
        search_wave(model, checkpoint=tmp_path / "fit", **options)
    resumed = search_wave(model, checkpoint=tmp_path / "fit", **options)
    assert str(resumed) == str(search_wave(**options))
    assert len(model.points) == resumed.evaluations + 1


def test_a_larger_budget_goes_on_with_the_search(tmp_path):
    search_wave(checkpoint=tmp_path / "fit", max_evaluations=60)
    resumed = search_wave(checkpoint=tmp_path / "fit", max_evaluations=200)
    assert str(resumed) == str(search_wave(max_evaluations=200))


@pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
def test_a_part_of_the_box_may_fail_but_not_all_of_it():
    result = solve(lambda p: decay(p) if p[0] < 4 else np.nan * T, Y, bounds=BOX, seed=0)
    assert result.converged
    np.testing.assert_allclose(result.x, [2, 0.7], rtol=0.03)
    with pytest.raises(EvaluationError):
        solve(lambda p: np.nan * T, Y, bounds=BOX, seed=0)


def test_a_likelihood_is_searched():
    counts = np.random.default_rng(0).poisson(20 + wave([15, 7]))
    options = {"bounds": ([2, 4], [19, 8]), "likelihood": torch.distributions.Poisson}
    result = solve(lambda p: 20 + wave(p), counts, seed=0, max_evaluations=300, **options)
    assert result.x[1] == pytest.approx(7, abs=0.1)


def test_a_scalar_loss_is_searched():
    def camel(p):
        x, y = p
        return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2

    result = minimize(camel, bounds=([-3, -2], [3, 2]), seed=0, max_evaluations=600)
    assert result.loss == pytest.approx(-1.0316285, abs=1e-5)
    assert np.abs(result.minima[0].x) == pytest.approx([0.0898, 0.7126], abs=2e-3)


def test_a_named_score_is_maximised_and_its_other_peak_is_listed():
    def score(p):
        return 0.3 * p["a"] - (p["a"] ** 2 - 1) ** 2

    result = minimize(score, bounds={"a": (-2, 2)}, maximize=True, seed=0)
    lower, _, higher = np.sort(np.roots([-4, 0, 4, 0.3]))
    assert result.converged
    assert [peak.x["a"] for peak in result.minima] == pytest.approx([higher, lower], abs=0.01)
    assert result.minima[1].loss == pytest.approx(score({"a": lower}), abs=1e-3)


def test_a_loose_tol_makes_no_minima_of_slopes():
    result = solve(decay, Y, bounds=BOX, noise_std=0.05, tol=1.0, seed=0)
    assert (result.status, len(result.minima)) == ("converged", 1)


def test_a_fit_far_above_the_noise_needs_more_starts_to_agree():
    plain, doubted = (solve(decay, Y, bounds=BOX, noise_std=s, seed=0) for s in (0.05, 0.005))
    assert doubted.minima[0].count > 1.5 * plain.minima[0].count


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(-20, 20), st.integers(-20, 20), st.integers(0, 99), st.booleans())
def test_a_search_stays_in_its_box_and_finds_an_exact_fit_in_any_units(a, b, seed, logs):
    units = 10.0 ** np.array([a, b])
    model = Recorded(lambda p: units[0] * decay(p / units))
    low, high = units * 0.01, units * [10, 5]
    y = units[0] * decay([2, 0.7])
    result = solve(model, y, bounds=(low, high), log_scale=logs, seed=seed)
    assert result.converged
    np.testing.assert_allclose(result.x / units, [2, 0.7], rtol=1e-6)
    assert ((low <= model.points) & (model.points <= high)).all()


def test_a_search_saved_by_an_older_release_goes_on_as_a_search(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    early = search_wave(checkpoint=path, max_evaluations=3)
    monkeypatch.setattr(State.kinds["multistart/search"], "version", 99)
    resumed = search_wave(checkpoint=path, max_evaluations=300)
    assert early.loss > 10 * resumed.loss
    assert resumed.minima[0].x[1] == pytest.approx(7, abs=0.02)


def test_a_position_that_moves_in_jumps_is_searched():
    s = np.arange(100.0)

    def step(p):
        return np.where(s < p["at"], p["before"], 0.5)

    box = {"at": (0, 100), "before": (-20, 20)}
    result = solve(step, step({"at": 21.5, "before": -10}), bounds=box, seed=0)
    assert result.converged
    assert 21 < result.minima[0].x["at"] <= 22


def test_a_noisy_model_is_searched():
    rng = np.random.default_rng(0)
    result = search_wave(lambda p: wave(p) + rng.normal(0, 0.01, 30), max_evaluations=400)
    assert result.x[1] == pytest.approx(7, abs=0.02)
