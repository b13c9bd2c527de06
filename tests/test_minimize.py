"""A scalar black box has the boundary of any other."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from torch_eki import TEKIOptimizer, minimize


def bowl(p):
    return float((p[0] - 1) ** 2 + 3 * (p[1] + 2) ** 2 - 5)


def test_a_negative_minimum_within_bounds():
    result = minimize(bowl, [0, 0], bounds=([-9, -1], 9), seed=0)
    assert result.x == pytest.approx([1, -1], abs=1e-3)
    assert result.loss == pytest.approx(-2, abs=1e-5) == bowl(result.x)


def test_maximize_reports_every_loss_in_the_users_sign():
    seen = []
    options = {"maximize": True, "callback": lambda state: seen.append(state.loss), "seed": 0}
    result = minimize(lambda p: -bowl(p), bounds=([-9, -9], 9), max_evaluations=400, **options)
    assert result.loss == pytest.approx(5, abs=1e-2)
    assert result.history[-1]["loss"] == seen[-1] == result.loss
    assert all(run["loss"] == -bowl(run["x"]) for run in result.runs)
    assert all(found["loss"] == pytest.approx(-bowl(found["x"])) for found in result.minima)


def test_failures_an_executor_and_a_checkpoint(tmp_path):
    def walled(p):
        if p[0] < -0.1:
            raise ArithmeticError
        return np.nan if p[1] > 0.1 else bowl(p)

    options = {"spread": 1.0, "seed": 0, "checkpoint": tmp_path / "fit"}
    with ThreadPoolExecutor(2) as pool:
        minimize(walled, [0, 0], executor=pool, max_evaluations=30, **options)
    assert minimize(walled, [0, 0], **options).x == pytest.approx([1, -2], abs=1e-3)
    with pytest.raises(ValueError, match="maximize"):
        minimize(walled, [0, 0], maximize=True, **options)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("way", ["step", "tell", "tell without forward"])
def test_the_optimizer_takes_losses(way, sign):
    p = torch.zeros(2, dtype=torch.float64)
    forward = None if "without" in way else lambda p: sign * bowl(p)
    opt = TEKIOptimizer([p], forward=forward, maximize=sign < 0, seed=0)
    while not opt.finished and opt.evaluations < 500:
        opt.step() if way == "step" else opt.tell([sign * bowl(x) for x in opt.ask()])
    assert p.tolist() == pytest.approx([1, -2], abs=1e-2)
    assert opt.result().loss == pytest.approx(-5 * sign, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda p: p}, "one number"),
        ({"noise_std": 1}, "use solve"),
        ({"sigma0": 1}, "spread"),
        ({"loss_fn": torch.sub}, "loss_fn"),
    ],
)
def test_what_belongs_to_data_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**({"fun": bowl, "x0": [0, 0]} | change))


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("budget", [5, 20, 60, 150])
def test_a_short_budget_returns_the_lowest_run_of_an_exact_function(power, budget):
    def fun(x):
        return (np.abs(x - 0.3) ** power).sum()

    result = minimize(fun, [1.0, 1.0, 1.0], max_evaluations=budget, seed=0)
    assert result.loss == fun(result.x) == min(run["loss"] for run in result.runs)


def test_a_convex_function_with_kinks_has_one_minimum_in_its_box():
    box = ([-2] * 3, [2] * 3)
    result = minimize(lambda x: np.abs(x - 0.3).sum(), bounds=box, max_evaluations=1500, seed=0)
    assert len(result.minima) == 1
    np.testing.assert_allclose(result.x, 0.3, atol=1e-3)
