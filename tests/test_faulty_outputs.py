"""Outputs with gaps, outputs that stop short, and outputs that are only large."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

from torch_eki import EvaluationError, EvaluationWarning, TEKIOptimizer, minimize, solve
from torch_eki._driver.engine import arithmetic

T = np.linspace(0, 4, 30)
TRUTH = [2, 0.7]
START = [1.0, 1.0]
quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def decay(p):
    return float(p[0]) * np.exp(-float(p[1]) * T)


Y = decay(TRUTH)
NOISY = Y + 0.05 * np.sin(9 * T)
CLOSE = np.exp(-np.abs(T - T[:, None]))


def normal(mean):
    return torch.distributions.Normal(mean, 0.05)


class Faulty:
    """``fault(outputs, rng, call)`` spoils the outputs of ``decay``."""

    def __init__(self, fault, seed=0):
        self.fault, self.rng, self.calls = fault, np.random.default_rng(seed), 0

    def __call__(self, p):
        self.calls += 1
        return self.fault(decay(p), self.rng, self.calls)


def one_gap(outputs, rng, call):
    return np.where(np.arange(30) == call % 30, np.nan, outputs)


def gaps(share):
    return lambda outputs, rng, _: np.where(rng.random(30) < share, np.nan, outputs)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "exponential", "t_end": 10.0},
        {"noise_cov": 0.01 * 0.5 ** abs(np.arange(30) - np.arange(30)[:, None])},
    ],
)
def test_a_gap_in_every_run_costs_a_second_run_and_changes_nothing_else(options):
    model = Faulty(one_gap)
    result, clean = (solve(f, NOISY, START, seed=0, **options) for f in (model, decay))
    np.testing.assert_array_equal(result.x, clean.x)
    np.testing.assert_equal(result.std, clean.std)
    assert (result.loss, result.failures) == (clean.loss, 0)
    assert result.evaluations == model.calls == len(result.runs) == 2 * clean.evaluations


@quick
@given(st.floats(0.01, 0.3), st.integers(0, 1000))
def test_random_gaps_never_lower_the_loss(share, seed):
    result = solve(Faulty(gaps(share), seed), NOISY, START, seed=0)
    clean = solve(decay, NOISY, START, seed=0)
    np.testing.assert_allclose(result.x, clean.x, rtol=1e-5)
    assert result.evaluations <= 4.5 * clean.evaluations
    assert result.failures == sum(run["error"] is not None for run in result.runs)
    for run in result.runs:
        whole = 0.5 * ((decay(run["x"]) - NOISY) ** 2).sum()
        assert run["error"] or run["loss"] == pytest.approx(whole)


def test_gaps_are_filled_by_ask_and_tell_too():
    u, model = torch.tensor(START, dtype=torch.float64), Faulty(one_gap)
    opt = TEKIOptimizer([u], observations=Y, seed=0)
    while not opt.finished:
        opt.tell([model(point) for point in opt.ask()])
    np.testing.assert_allclose(u, TRUTH)


def test_a_solver_that_diverges_halfway_has_failed():
    def model(p):
        return np.where((T > 1) & (p[1] < 0.8), np.nan, decay(p))

    result = solve(model, Y, START, seed=0)
    assert result.x[1] >= 0.8 and result.failures
    assert result.loss == pytest.approx(0.5 * ((decay(result.x) - Y) ** 2).sum())


@pytest.mark.parametrize("start", [lambda rng: 15, lambda rng: rng.integers(5, 25)])
def test_a_model_that_always_diverges_is_soon_given_up(start):
    model = Faulty(
        lambda outputs, rng, _: np.where(np.arange(30) < start(rng), outputs, np.nan)
    )
    with pytest.raises(EvaluationError, match="NaN"):
        solve(model, Y, START, method="exponential", seed=0)
    assert model.calls <= 11 + 5


@pytest.mark.parametrize("short", [{1}, {2, 9, 10}, set(range(7, 500, 20))])
def test_an_output_that_stops_short_is_a_failed_run(short):
    model = Faulty(lambda outputs, _, call: outputs[:17] if call in short else outputs)
    result = solve(model, Y, START, seed=0)
    np.testing.assert_allclose(result.x, TRUTH)
    failed = {i for i, run in enumerate(result.runs, 1) if run["error"]}
    assert failed == {call for call in short if call <= model.calls}
    assert "expected (30,), got (17,)" in result.runs[min(short) - 1]["error"]


@pytest.mark.parametrize("garbled", [[[1.0, 2.0], [3.0]], ["*****"] * 30, "Killed"])
def test_ragged_rows_or_text_are_a_failed_run_unless_no_run_is_right(garbled):
    model = Faulty(lambda outputs, _, call: garbled if call == 7 else outputs)
    result = solve(model, Y, START, seed=0)
    np.testing.assert_allclose(result.x, TRUTH)
    assert result.failures == 1
    assert "rectangular array" in result.runs[6]["error"]
    with pytest.raises(TypeError, match="rectangular array"):
        solve(lambda _: garbled, Y, START)


def test_tell_takes_a_short_output_for_a_failed_run():
    opt = TEKIOptimizer([torch.tensor(START)], observations=Y, method="euler", lr=1e-3, seed=0)
    outputs = [decay(point) for point in opt.ask()]
    with pytest.raises(ValueError, match="shape"):
        opt.tell([row[:17] for row in outputs])
    opt.tell([outputs[0][:17], *outputs[1:]])
    opt.tell([decay(point) for point in opt.ask()])
    assert (opt.evaluations, opt.failures) == (len(outputs) + 1, 1)


def test_a_model_of_the_wrong_shape_goes_on_from_its_checkpoint_once_mended(tmp_path):
    model = Faulty(lambda outputs, *_: outputs[:17])
    with pytest.raises(ValueError, match="shape"):
        solve(model, Y, START, seed=0, checkpoint=tmp_path / "fit.pt")
    assert model.calls <= 4
    assert solve(decay, Y, START, seed=0, checkpoint=tmp_path / "fit.pt").failures == 0


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("residuals", [False, True])
def test_the_same_runs_are_outliers_in_any_unit(unit, residuals):
    model = Faulty(lambda outputs, _, call: outputs * (1e12 if call in (3, 40) else 1))
    offset = Y * residuals
    options = {"method": "exponential", "max_evaluations": 60, "seed": 0}
    result = solve(lambda p: unit * (model(p) - offset), unit * (Y - offset), START, **options)
    assert [i for i, run in enumerate(result.runs, 1) if run["error"]] == [3, 40]


def failures(forward, rounds, **options):
    """How many runs are refused if a method asks for these rounds of points."""
    u = torch.tensor(rounds[0][0], dtype=torch.float64)
    opt = TEKIOptimizer([u], forward=lambda p: forward(p.numpy()), **options)
    engine = opt._engine.striding(opt.param_groups)
    runner = engine.runner(engine.setup.black_box())
    with arithmetic(opt.param_groups):
        for points in rounds:
            runner(torch.tensor(np.array(points), dtype=torch.float64))
    return runner.tally.failures


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_wide_runs_after_a_start_at_the_answer_are_no_outliers(unit):
    start = np.array(TRUTH)
    narrow = [start, start, *(start + 1e-8 * np.eye(2))]
    rounds = [narrow, [start + 1], [10 * start, start / 10]]
    assert not failures(lambda p: unit * (decay(p) - Y), rounds, observations=0 * Y)
    assert not failures(lambda p: unit * ((decay(p) - Y) ** 2).sum(), rounds)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_poor_start_with_tiny_outputs_does_not_make_good_runs_outliers(unit):
    rounds = [[[10.0], [10.1], [9.9]], [[3.0]], [[0.1], [-0.5]], [[1.5]]]
    assert not failures(lambda p: unit * np.exp(-(p**2)), rounds, observations=[unit])
    assert not failures(
        lambda p: unit * (p[0] % 2 - 1) * np.exp(-(p[0] ** 2)),
        [[[10.0], [10.1]], [[0.1]], [[1.5]]],
    )


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("noise", [{}, {"noise_std": "estimate"}, {"likelihood": normal}])
def test_a_step_that_goes_too_far_is_no_failure_of_the_model(noise):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EvaluationWarning)
        result = solve(decay, NOISY, [0.1, 20.0], seed=0, **noise)
    assert max(np.abs(decay(run["x"])).max() for run in result.runs) > 1e9
    assert result.failures == 0
    assert not any(run["error"] for run in result.runs)
    expected = least_squares(lambda p: decay(p) - NOISY, TRUTH).x
    np.testing.assert_allclose(result.x, expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("rate", [-5.0, -100.0, -500.0])
def test_growth_is_told_from_a_fault_at_the_same_point(rate, unit):
    def count(spoil, **options):
        def model(p):
            return unit * (spoil(decay(p)) if p[1] < 0 else decay(p))

        return failures(model, [[START, TRUTH], [[1, rate]]], observations=unit * Y, **options)

    calls = iter([1, 0])
    assert not count(lambda outputs: outputs)
    assert count(lambda outputs: outputs, method="euler")
    assert count(lambda outputs: outputs if next(calls) else Y) == 1
    assert count(lambda outputs: np.where(T > 0, outputs, np.nan))
    for fill in (1e19, -1e19, np.inf):
        assert count(lambda _, fill=fill: np.where(T > 2, fill, Y))
        assert count(lambda _, fill=fill: np.where(T > 0, Y, fill), noise_cov=unit**2 * CLOSE)


@pytest.mark.parametrize("prior", [None, torch.distributions.Normal(torch.ones(2), 1.0)])
def test_a_likelihood_goes_on_after_a_small_first_round_has_failed(prior):
    model = Faulty(lambda outputs, _, call: None if call <= 5 else outputs)
    options = {"bounds": ([0, 0], [5, 5]), "prior": prior, "ensemble_size": 2, "seed": 0}
    result = solve(model, Y, likelihood=normal, max_evaluations=150, **options)
    assert result.failures == 5
    np.testing.assert_allclose(result.x, TRUTH, atol=0.01)


def test_a_fill_value_in_place_of_a_loss_is_an_outlier():
    model = Faulty(lambda outputs, _, call: 1e19 if call == 12 else ((outputs - Y) ** 2).sum())
    assert minimize(model, START, seed=0, max_evaluations=100).failures == 1


@pytest.mark.parametrize("workers", [None, 1])
def test_when_half_of_the_runs_fail_std_is_right_or_absent(workers):
    matrix = np.random.default_rng(0).normal(size=(30, 4))
    y = matrix.sum(1) + 0.1 * np.sin(np.arange(30))
    exact, checked = 0.1 * np.linalg.inv(matrix.T @ matrix).diagonal() ** 0.5, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)

        def model(p, rng=rng):
            return matrix @ p if rng.random() < 0.5 else None

        try:
            result = solve(model, y, np.zeros(4), noise_std=0.1, seed=seed, workers=workers)
        except EvaluationError as error:
            result = error.result
        if result.std is not None:
            np.testing.assert_allclose(result.std, exact, rtol=0.01)
            checked += 1
    assert checked >= 15
