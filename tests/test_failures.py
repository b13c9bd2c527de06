"""Runs that raise, or return NaN, infinity or an absurd outlier."""

import warnings

import numpy as np
import pytest

from tests.base_problem import (
    METHODS,
    MINIMUM,
    Recorded,
    Y,
    curved,
    fingerprint,
    fit,
    linear,
    optimizer,
    tensor,
)
from torch_eki import EvaluationError, EvaluationWarning, solve

every_method = pytest.mark.parametrize("method", METHODS)
WAYS = ["raise", np.nan, np.inf, 1e19]


def fail(way, outputs):
    if way == "raise":
        raise RuntimeError("the solver diverged")
    return outputs * 0 + way


class Unreliable:
    """Fails in the runs that ``when(number, u)`` picks, in each of ``ways`` in turn."""

    def __init__(self, when, ways=WAYS, function=linear):
        self.when, self.ways, self.function = when, ways, function
        self.calls = self.failures = 0

    def __call__(self, u):
        self.calls += 1
        if not self.when(self.calls, u):
            return self.function(u)
        self.failures += 1
        return fail(self.ways[self.failures % len(self.ways)], self.function(u))


@every_method
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("call", [1, 3, 6])
def test_one_failure_is_counted_reported_and_survived(method, way, call):
    model = Unreliable(lambda number, u: number == call, [way])
    with pytest.warns(EvaluationWarning, match="1 of") as caught:
        result = fit(method, model)
    assert len(caught) == 1
    assert (result.failures, result.evaluations) == (1, model.calls)
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-3)
    assert all(np.isfinite(row["loss"]) for row in result.history)


@every_method
def test_a_fifth_of_all_runs_fail_at_random(method):
    clean = fit(method, curved)
    for seed in range(10 if method == "auto" else 3):
        rng = np.random.default_rng(seed)
        model = Unreliable(lambda *_, rng=rng: rng.random() < 0.2, function=curved)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(method, model, seed=seed)
        assert len(caught) == 1
        assert result.failures == model.failures
        np.testing.assert_allclose(result.x, clean.x, atol=2e-3)


@every_method
@pytest.mark.parametrize("size", [None, 3])
def test_a_region_of_failure_is_left_behind_without_endless_retries(method, size):
    model = Unreliable(lambda _, u: u[0] < -0.5)
    members = {"ensemble": [[-1, 0], [1, 0.5], [0.5, 2.5]]} if size else {"spread": 1.0}
    result = fit(method, model, **members)
    np.testing.assert_allclose(result.x, MINIMUM, atol=0.02)
    assert result.failures <= max(10, result.evaluations // 20)


@every_method
@pytest.mark.parametrize("way", WAYS[:3])
def test_when_all_fail_the_error_has_counts_and_cause_and_nothing_changes(method, way):
    broken = [False]
    opt, u = optimizer(method, forward=Unreliable(lambda *_: broken[0], [way], curved))
    for _ in range(2):
        state, values = fingerprint(opt), u.clone()
        broken[0] = True
        with pytest.raises(EvaluationError, match=r"\d+ of \d+ model runs failed") as caught:
            for _ in range(20):  # A failed trial point alone is no error.
                state, values = fingerprint(opt), u.clone()
                opt.step()
        assert fingerprint(opt) == state
        assert u.equal(values)
        if way == "raise":
            assert "Traceback" in str(caught.value)
            assert isinstance(caught.value.__cause__, RuntimeError)
        else:
            assert ("NaN" if np.isnan(way) else "infinity") in str(caught.value)
        broken[0] = False
        opt.step()


@every_method
def test_a_model_that_always_fails_costs_one_round(method):
    model = Recorded(lambda u: np.full(3, np.nan))
    with pytest.raises(EvaluationError):
        fit(method, model, ensemble_size=10)
    assert len(model.points) <= 12


@every_method
@pytest.mark.parametrize("batched", [False, True])
def test_a_plain_bug_shows_in_the_first_call(method, batched):
    model = Recorded(lambda u: u.no_such_method())
    with pytest.raises(EvaluationError, match="no_such_method") as caught:
        fit(method, model, batched=batched)
    assert isinstance(caught.value.__cause__, AttributeError)
    assert len(model.points) == 1


@every_method
def test_a_batch_that_raises_is_run_row_by_row(method):
    model = Unreliable(lambda number, u: number <= 2, ["raise"])
    rows = Recorded(model)
    result = fit(method, rows, batched=True)
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-3)
    assert result.failures == 1
    assert result.evaluations == sum(len(batch) for batch in rows.points)


@pytest.mark.parametrize("marker", [None, np.nan])
def test_none_or_a_bare_nan_marks_a_failed_run(marker):
    model = Recorded(lambda u: marker if len(model.points) == 2 else linear(u))
    assert fit(forward=model).failures == 1


@pytest.mark.parametrize("method", ["auto", "exponential", "stochastic", "posterior"])
def test_a_closure_may_return_nan(method):
    opt, u = optimizer(method, forward=None, observations=None, ensemble_size=8)
    model = Unreliable(lambda number, _: number == 4, [np.nan])
    losses = [float(opt.step(lambda: model(u) - tensor(Y))) for _ in range(10)]
    assert opt.failures == 1
    assert losses[-1] < losses[0] / 20


@pytest.mark.filterwarnings("ignore:The model ignores")
@every_method
@pytest.mark.parametrize("prior", [{}, {"prior": None}])
def test_a_model_that_ignores_its_parameters_is_named(method, prior):
    result = fit(method, lambda u: np.full(3, 0.1), x0=[0.5, 0.5], **prior)
    assert "ignores its parameters" in result.message
    assert not result.converged
    assert np.isfinite([*result.x, result.loss]).all()


@every_method
def test_step_warns_of_a_model_that_ignores_its_parameters(method):
    opt, u = optimizer(method, forward=lambda u: tensor(Y) * 2, prior=None)
    with pytest.warns(EvaluationWarning, match="ignores its parameters"):
        opt.step()
    assert u.isfinite().all()


def test_a_noisy_field_ends_at_the_budget_of_a_step(monkeypatch):
    monkeypatch.setattr("torch_eki._driver.engine._ROUNDS", 100)
    rng = np.random.default_rng(0)
    opt, u = optimizer(
        "dopri5", forward=lambda u: linear(u).numpy() + rng.normal(size=3), lr=100.0
    )
    with pytest.raises(RuntimeError, match="noisy"):
        opt.step()
    assert opt.time == 0
    assert not u.any()


def test_an_error_carries_the_progress_so_far():
    model = Unreliable(lambda number, u: number > 200)
    model.ways = ["raise"]
    with pytest.raises(EvaluationError) as caught:
        solve(model, Y, [0, 0], method="exponential", seed=0)
    result = caught.value.result
    assert result.loss < result.history[0]["loss"] / 10
    assert not result.converged


def test_an_ensemble_that_noise_has_collapsed_is_not_called_converged():
    rng = np.random.default_rng(0)
    result = solve(
        lambda u: linear(u) + 0.01 * rng.normal(size=3), Y, [0, 0], method="exponential", seed=0
    )
    assert not result.converged
    assert "collapsed" in result.message
