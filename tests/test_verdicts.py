"""The default method's "converged" is true: at any size, on plateaus, and across jumps."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit, least_squares
from scipy.special import expit

from benchmarks import calibration_problems, problems, starts
from torch_eki import solve

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)

T, S = np.linspace(0, 4, 30), np.arange(100.0)


def decay(p):
    return p[0] * np.exp(-p[1] * T)


def noise(level, size, seed=0):
    return level * np.random.default_rng(seed).normal(size=size)


@pytest.mark.parametrize("start", [-300, -30, -23, 0, 12, 30])
@pytest.mark.parametrize("answer", [-30, -23, 0, 30])
def test_an_amplitude_of_any_size_from_a_start_of_any_size(start, answer):
    truth = [2 * 10.0**answer, 0.7]
    result = solve(decay, decay(truth), [10.0**start, 1], seed=0)
    assert result.converged, result.message
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)


@pytest.mark.parametrize(
    ("start", "answer"),
    [(100, 0), (0, -100), (0, 60), (0, -200), (-200, -200), (-300, -300), (300, 300)],
)
def test_sizes_to_the_ends_of_float64_give_the_same_fit(start, answer):
    y, units = decay([2, 0.7]) + noise(0.02, 30), np.array([10.0**answer, 1])
    best, covariance = curve_fit(lambda _, *p: decay(p), T, y, [2, 0.7], xtol=1e-14)
    expected = pytest.warns(UserWarning, match="cannot hold their squares")
    with expected if abs(answer) > 130 else contextlib.nullcontext():
        result = solve(decay, units[0] * y, [10.0**start, 1], seed=0)
    assert result.converged, result.message
    np.testing.assert_allclose(result.x / units, best, rtol=1e-6)
    np.testing.assert_allclose(result.std / units, covariance.diagonal() ** 0.5, rtol=1e-3)


@seeded
@given(st.lists(st.integers(-30, 30), min_size=3, max_size=3), st.booleans())
def test_units_from_1e_minus_30_to_1e30_give_the_same_fit(powers, stated):
    units, factor = 10.0 ** np.array(powers[:2]), 10.0 ** powers[2]
    y = decay([2, 0.7]) + noise(0.02, 30)
    plain = solve(decay, y, [1, 1], noise_std=0.02 if stated else None, seed=0)
    options = {"noise_std": 0.02 * factor if stated else None, "seed": 0}
    result = solve(lambda p: factor * decay(p / units), factor * y, units, **options)
    assert result.converged
    np.testing.assert_allclose(result.x / units, plain.x, rtol=1e-7)
    np.testing.assert_allclose(result.std / units, plain.std, rtol=1e-4)


@pytest.mark.parametrize("units", [[1e-30, 1], [1e30, 1], [1, 1e-30], [1, 1e30], [1e-25, 1e25]])
def test_a_start_at_zero_in_any_units(units):
    result = solve(lambda p: decay(p / units), decay([2, 0.7]), [0, 0], seed=0)
    assert result.converged, result.message
    np.testing.assert_allclose(result.x / units, [2, 0.7], rtol=1e-6)


def change_point(p):
    return np.where(p[0] > S, p[1], p[2])


@pytest.mark.parametrize("start", [[52, -10, 0.5], [80, -1, 1], [10.3, 1, 1], [50.2, 0, 0]])
@pytest.mark.parametrize("seed", range(3))
def test_a_change_point(start, seed):
    result = solve(change_point, change_point([49.5, -10, 0.5]), start, seed=seed)
    assert result.converged, result.message
    assert 49 < result.x[0] <= 50
    assert result.loss < 1e-20


@seeded
@given(st.floats(15, 85), st.floats(5, 95), st.integers(0, 99))
def test_a_change_point_in_noise_has_an_error_that_covers_its_cell(position, start, seed):
    y = change_point([position, -3, 0.5]) + noise(0.3, 100, seed)
    result = solve(change_point, y, [start, -1, 1], noise_std=0.3, seed=seed)
    assert result.converged, result.message
    assert np.ceil(result.x[0]) == np.ceil(position)
    assert result.std[0] > 0.29  # That of a uniform distribution over one cell.
    left = np.ceil(position)
    np.testing.assert_allclose(result.std[1:], 0.3 / np.sqrt([left, 100 - left]), rtol=2)


@pytest.mark.parametrize("start", [3.2, 12, 20.4, 31])
def test_a_rounded_delay(start):
    def delayed(p):
        since = np.maximum(S - np.round(p[0]), 0)
        return p[1] * since * np.exp(-since / p[2])

    y = delayed([17, 2, 9]) + noise(0.1, 100)
    result = solve(delayed, y, [start, 1, 5], noise_std=0.1, seed=0)
    best = least_squares(lambda q: delayed([17, *q]) - y, [2, 9]).x
    assert result.converged, result.message
    assert round(result.x[0]) == 17
    np.testing.assert_allclose(result.x[1:], best, rtol=1e-4)
    assert result.std[0] > 0.29


@pytest.mark.parametrize("start", [[1, 1], [1, 2], [2, 3]])
def test_a_staircase_from_a_round_start_on_the_edge_of_its_steps(start):
    def stairs(p):
        return np.floor(p[0] * S / 10 + p[1])

    result = solve(stairs, stairs([0.73, 2.2]), start, seed=0)
    assert result.converged and result.evaluations < 1000
    assert result.loss <= 0.5  # At most one of the 100 outputs is on the wrong step.
    np.testing.assert_array_less(abs(result.x - [0.73, 2.2]), 3 * result.std)


@pytest.mark.parametrize("start", [0.1, 0.5, 1.0, 1.9])
def test_a_threshold_that_is_the_only_parameter(start):
    level = decay([2, 0.7])
    result = solve(lambda p: 1.0 * (level > p[0]), 1.0 * (level > 0.8), [start], seed=0)
    assert result.converged, result.message
    assert result.loss == 0
    assert result.std[0] > 0.02


def peak(p):
    return p[0] * np.exp(-(((S - p[1]) / p[2]) ** 2) / 2)


@pytest.mark.parametrize("start", [[1, 1, 1], [1, 20, 1], [1, 150, 2], [1, -30, 1], [0, 1, 1]])
@pytest.mark.parametrize("stated", [None, 0.05])
@pytest.mark.parametrize("seed", range(2))
def test_a_distant_peak_is_found_or_the_fit_says_that_it_failed(start, stated, seed):
    y = peak([5, 60, 3]) + noise(0.05, 100, seed)
    result = solve(peak, y, start, noise_std=stated, seed=seed)
    if not np.allclose(np.abs(result.x), [5, 60, 3], rtol=0.02):
        assert not result.converged or "mean" in result.message


@pytest.mark.parametrize("start", [[1, 5, -40], [1, 5, 40], [1, 50, -3], [1, -5, 40]])
def test_a_saturated_sigmoid_is_left_or_its_flat_parameters_are_named(start):
    def sigmoid(p):
        return p[0] * expit(p[1] * (T - p[2]))

    result = solve(sigmoid, sigmoid([3, 2, 2]), start, seed=0)
    if not np.allclose(result.x, [3, 2, 2]):
        assert not result.converged
        assert "parameter 2" in result.message


def test_a_rate_that_starts_far_too_high_comes_back():
    y = 2 * (1 - np.exp(-0.7 * T))
    result = solve(lambda p: p[0] * (1 - np.exp(-p[1] * T)), y, [1, 3000], seed=0)
    assert result.converged
    np.testing.assert_allclose(result.x, [2, 0.7], rtol=1e-6)


def test_a_parameter_without_any_effect_is_named_and_no_obstacle():
    result = solve(lambda p: decay(p[[0, 2]]), decay([2, 0.7]) + noise(0.02, 30), [1, 5, 1])
    assert result.converged
    assert "do not depend on parameter 1" in result.message
    assert np.isinf(result.std).tolist() == [False, True, False]


def test_a_parameter_that_runs_to_infinity_leaves_the_others_their_errors():
    # The data want a negative offset, which its logarithm can only approach.
    y = decay([2, 0.7]) - 0.03 + noise(0.02, 30, 3)
    result = solve(lambda p: decay(p) + np.exp(p[2]), y, [1, 1, -2], noise_std=0.02, seed=0)
    best, covariance = curve_fit(lambda _, *p: decay(p), T, y, [1, 1], [0.02] * 30, True)
    assert result.converged, result.message
    np.testing.assert_allclose(result.x[:2], best, atol=1e-3)
    np.testing.assert_allclose(result.std[:2], np.diag(covariance) ** 0.5, rtol=0.02)
    assert result.evaluations < 150


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])  # The first is SciPy's default.
def test_the_jitter_of_an_adaptive_solver_changes_neither_verdict_nor_errors(tolerance):
    def oscillator(p, rtol=tolerance):
        def slope(_, z):
            return z[1], p[0] * (1 - z[0] ** 2) * z[1] - p[1] * z[0]

        return solve_ivp(slope, (0, 4), [p[2], 0], t_eval=T, rtol=rtol, atol=rtol / 1e3).y[0]

    y = oscillator([1.5, 2, 1]) + noise(0.05, 30)
    best, covariance = curve_fit(
        lambda _, *p: oscillator(p, 1e-10), T, y, [1.5, 2, 1], [0.05] * 30, True, epsfcn=1e-10
    )
    errors = np.diag(covariance) ** 0.5
    for seed in range(3):
        start = np.add([1.2, 2.2, 0.8], noise(0.1, 3, seed))
        result = solve(oscillator, y, start, noise_std=0.05, seed=seed)
        assert result.converged, result.message
        assert (np.abs(result.x - best) < (0.5 if tolerance > 1e-4 else 0.05) * errors).all()
        np.testing.assert_allclose(result.std, errors, rtol=0.3 if tolerance > 1e-4 else 0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_does_not_end_in_a_ripple_of_an_adaptive_solver(seed):
    def neuron(p, rtol=1e-3):  # FitzHugh and Nagumo's.
        def slope(_, z):
            return p[2] * (z[0] - z[0] ** 3 / 3 + z[1]), (p[0] - z[0] - p[1] * z[1]) / p[2]

        return solve_ivp(slope, (0, 20), [-1, 1], t_eval=5 * T, rtol=rtol).y.ravel()

    truth = np.array([0.2, 0.2, 3])
    errors = noise(0.1, 60, seed)
    start = truth * np.exp(noise(0.1, 3, seed))
    result = solve(neuron, neuron(truth, 1e-10) + errors, start, noise_std=0.1, seed=seed)
    assert result.loss < np.sum((errors / 0.1) ** 2) / 2 + 1  # Φ at the truth.


@pytest.mark.skipif(problems.data_folder() is None, reason=problems.NO_DATA)
def test_boehm_reaches_its_published_loss_soon_and_with_errors():
    boehm, runs = calibration_problems.boehm(), []
    steps = 10 ** (1e-3 * np.eye(6)[[0, 2, 3, 5]])
    ends = [[boehm.predict(boehm.best * s**k, 1e-12) for s in steps] for k in (1, -1)]
    slopes = (np.subtract(*ends) / boehm.noise_std).reshape(4, -1) / 2e-3
    errors = np.diag(np.linalg.inv(slopes @ slopes.T)) ** 0.5
    for seed in range(5):
        start = (np.log10(boehm.best) + noise(0.3, 6, seed)).clip(-5, 5)
        options = {"noise_std": boehm.noise_std, "bounds": (-5, 5), "seed": seed}
        result = solve(lambda u: boehm.predict(10**u), boehm.y, start, **options)
        assert result.converged, result.message
        assert result.loss == pytest.approx(boehm.least_loss, abs=0.01)
        np.testing.assert_allclose(result.std[[0, 2, 3, 5]], errors, rtol=0.2)
        runs.append(result.evaluations)
    assert np.median(runs) <= 250


def test_tol_is_the_gain_that_is_left():
    y = decay([2, 0.7]) + noise(0.02, 30)
    full = solve(decay, y, [5, 3], noise_std=0.02, seed=0)
    rough = solve(decay, y, [5, 3], noise_std=0.02, seed=0, tol=0.5)
    assert rough.converged
    assert rough.evaluations < full.evaluations
    assert 0 < rough.loss - full.loss < 0.5


@seeded
@given(st.integers(0, 999), st.integers(3, 200))
def test_the_answer_is_never_worse_than_a_point_that_was_run(seed, budget):
    def waves(p):
        return p[0] * np.sin(p[1] * T + p[2])

    start = 4 ** np.random.default_rng(seed).uniform(-1, 1, 3)
    y = waves([2, 3, 1]) + noise(0.1, 30)
    result = solve(waves, y, start, noise_std=0.1, seed=seed, max_evaluations=budget)
    least = min(run["loss"] for run in result.runs)
    assert result.loss <= least + 0.1 + 1e-3 * least


def test_a_named_parameter_without_any_effect_is_called_by_its_name():
    def model(p):
        return decay([p["size"], p["rate"]])

    result = solve(model, decay([2, 0.7]), {"size": 1.0, "unused": 1.0, "rate": 1.0}, seed=0)
    assert "do not depend on parameter 'unused'" in result.message


def test_a_flow_stops_sooner_with_tol():
    y, options = decay([2, 0.7]) + noise(0.02, 30), {"method": "exponential", "seed": 0}
    full = solve(decay, y, [1.8, 0.8], noise_std=0.02, **options)
    rough = solve(decay, y, [1.8, 0.8], noise_std=0.02, tol=0.1, **options)
    assert rough.converged
    assert rough.evaluations < full.evaluations
    assert rough.loss < full.loss + 0.15


@pytest.mark.skipif(problems.data_folder() is None, reason=problems.NO_DATA)
@pytest.mark.parametrize(
    ("name", "start", "seed"),
    [
        ("Rat43", [337.72664075, 21.61383956, 0.16478043, 0.46382885], 0),
        ("Thurber", [1391.134, 6477.825, 1171.253, 284.1618, 4.013315, 1.052872, 0.0147464], 5),
        (
            "Hahn1",
            [0.27878, -0.058856, 0.005225, -3.8124e-06, -0.002723, 0.00011969, -3.4996e-07],
            5,
        ),
    ],
)
def test_a_sharp_bend_is_not_taken_for_noise_in_the_end(name, start, seed):
    counts = starts.judged(problems.nist_problem(name), np.array(start), seed)
    assert not counts["falsely converged"]
    assert not counts["worse than a run"]
