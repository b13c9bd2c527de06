"""``result.runs``, ``result.status`` and ``result.method``."""

import copy
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal

from tests.base_problem import NOISE, Recorded, Y, curved, fit, linear, optimizer, tensor
from torch_eki import minimize, solve


def objective(u):
    return 0.5 * ((curved(u) - Y) ** 2).sum() / NOISE**2 + 0.5 * u @ u


@pytest.mark.parametrize("method", ["auto", "exponential", "posterior"])
@pytest.mark.parametrize("batched", [False, True])
def test_every_run_is_listed_in_order_with_its_point_and_loss(method, batched):
    model = Recorded(curved)
    result = fit(method, model, batched=batched, max_evaluations=100)
    points = np.vstack(model.points)
    assert len(result.runs) == result.evaluations
    np.testing.assert_array_equal([run["x"] for run in result.runs], points)
    np.testing.assert_allclose(
        [run["loss"] for run in result.runs], list(map(objective, points))
    )
    rounds = [run["round"] for run in result.runs]
    assert rounds == sorted(rounds) and set(rounds) == set(range(1, result.rounds + 1))
    assert all(run["error"] is None and run["seconds"] > 0 for run in result.runs)


def test_runs_say_why_they_failed_and_how_long_they_took():
    def model(u):
        calls.append(u)
        if len(calls) == 2:
            time.sleep(0.05)
            raise OSError("no licence\nis free")
        return np.full(3, np.nan) if len(calls) == 4 else linear(u)

    for options in ({}, {"executor": ThreadPoolExecutor(1)}):
        calls = []
        result = fit("exponential", model, t_end=0.01, **options)
        failed = {i: run["error"] for i, run in enumerate(result.runs) if run["error"]}
        assert failed == {1: "OSError: no licence\nis free", 3: "the model returned NaN."}
        assert result.runs[1]["loss"] == math.inf
        assert result.runs[1]["seconds"] >= 0.05
        assert (len(result.runs), result.failures) == (len(calls), 2)


def test_points_have_the_form_and_the_units_that_the_model_saw():
    seen = []

    def named(p):
        seen.append(dict(p))
        return linear(np.array([p["a"], p["b"][0]]))

    result = solve(named, Y, {"a": 1.5, "b": [1.0]}, seed=0)
    np.testing.assert_equal([run["x"] for run in result.runs], seen)
    model = Recorded()
    result = fit(forward=model, x0=torch.ones(2), prior=LogNormal(torch.zeros(2), 1.0))
    np.testing.assert_array_equal(torch.stack([run["x"] for run in result.runs]), model.points)
    assert min(run["loss"] for run in result.runs) == pytest.approx(result.loss, rel=1e-3)


def test_a_score_is_listed_with_its_own_sign():
    result = minimize(
        lambda u: 3 - u @ u, [1.0, 1.0], maximize=True, seed=0, max_evaluations=40
    )
    for run in result.runs:
        assert run["loss"] == pytest.approx(3 - run["x"] @ run["x"])


def test_the_points_of_a_large_problem_are_not_kept():
    result = solve(lambda u: u[:3], Y, np.ones(10_001), ensemble_size=4, max_evaluations=20)
    assert [run["x"] for run in result.runs] == [None] * result.evaluations


def test_an_optimizer_lists_its_runs_and_a_copy_or_a_saved_state_has_its_own():
    opt, u = optimizer("exponential")
    opt.step()
    twin, loaded = copy.copy(opt), optimizer("exponential")[0]
    loaded.load_state_dict(opt.state_dict())
    for each, steps in ((opt, 2), (twin, 1), (loaded, 3)):
        for _ in range(steps):
            each.step()
        assert len(each.result().runs) == each.evaluations == 11 * (1 + steps)
    assert len(opt.result().runs) == 33
    opt, u = optimizer(forward=None, observations=None)
    opt.step(lambda: linear(u) - tensor(Y))
    assert not opt.result().runs


@pytest.mark.parametrize(
    ("method", "options", "status"),
    [
        ("auto", {}, "converged"),
        ("auto", {"forward": lambda u: np.ones(3), "prior": None}, "stalled"),
        ("auto", {"max_evaluations": 8}, "budget"),
        ("auto", {"callback": lambda state: True}, "callback"),
        ("exponential", {"t_end": 0.01}, "time"),
        ("stochastic", {"t_end": None}, "time"),
        ("exponential", {"discrepancy": 1, "prior": None, "t_end": None}, "converged"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model ignores")
def test_each_way_of_ending_has_its_status(method, options, status):
    result = fit(method, **({"forward": curved} | options))
    assert (result.status, result.converged) == (status, status == "converged")
    assert result.method == ("gauss-newton" if method == "auto" else method)


def test_an_unfinished_optimizer_is_running():
    opt, _ = optimizer("exponential")
    opt.step()
    assert opt.result().status == "running"


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, ZeroDivisionError])
def test_whatever_ends_a_fit_carries_the_result_so_far(kind):
    def callback(state):
        if state.step == 1:
            raise kind

    model = Recorded(curved)
    with pytest.raises(kind) as caught:
        fit(forward=model, callback=callback)
    result = caught.value.result
    assert (result.status, len(result.runs)) == ("running", len(model.points))
    assert result.loss == pytest.approx(objective(result.x))
