"""Every method, with every way of running a model, and every pair of options."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.distributions import LogNormal, StudentT

from tests.base_problem import (
    ASKABLE,
    LATER,
    METHODS,
    MINIMUM,
    NOISE,
    Recorded,
    Y,
    curved,
    fingerprint,
    fit,
    linear,
    optimizer,
    standard_prior,
    tensor,
)
from torch_eki import TEKIOptimizer, minimize, solve
from torch_eki._methods import METHODS as TABLE

every_method = pytest.mark.parametrize("method", [*METHODS, *LATER])
WAYS = ["loop", "batched", "threads", "closure", "vectorized", "pair", "ask"]
# A method that sees only ranks converges linearly, and slowly.
STEPS = {"evolution": 150}


def stepper(way, method, pool):
    """An optimizer, its parameter, and a function that takes one step in this way."""
    as_closure = {"forward": None, "observations": None}
    options = {
        "batched": {"batched": True},
        "threads": {"executor": pool},
        "closure": as_closure,
        "vectorized": as_closure | {"vectorize": True},
        "pair": as_closure
        | {"noise_std": None, "loss_fn": lambda g, y: ((g - y) / NOISE).square().sum() / 2},
        "ask": {"forward": None},
    }.get(way, {})
    if "rtol" in TABLE[method].settings:
        options = options | {"rtol": 0.1}
    if method == "stochastic":
        # Each member draws a number for each direction of the spectrum. With more members
        # than the 5 residuals, a loss_fn has more directions, and so gets other draws.
        options = options | {"ensemble_size": 5}
    opt, u = optimizer(method, **options)

    def step():
        if way == "ask":
            for _ in range(1000):
                if (loss := opt.tell(curved(opt.ask()))) is not None:
                    return loss
        if way in ("closure", "vectorized"):
            return opt.step(lambda: curved(u) - tensor(Y))
        return opt.step(lambda: (curved(u), tensor(Y))) if way == "pair" else opt.step()

    return opt, u, step


def objective(u):
    return np.concatenate([(curved(u) - Y) / NOISE, u])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", TABLE)
def test_every_method_in_every_way(method, way):
    with ThreadPoolExecutor(2) as pool:
        opt, u, step = stepper(way, method, pool)
        if way == "ask" and not TABLE[method].askable:
            with pytest.raises(ValueError, match="not offered"):
                step()
            return
        if TABLE[method].timed:
            reference, same, _ = stepper("loop", method, pool)
        for _ in range(2 if TABLE[method].timed else STEPS.get(method, 25)):
            before = objective(u.numpy())
            loss = step()
            assert loss.ndim == 0
            assert float(loss) == pytest.approx(before @ before / 2, rel=1e-9)
    assert opt.ensemble.shape[1:] == (2,)
    if TABLE[method].timed:
        reference.step()
        reference.step()
        assert opt.time == 2 * opt.param_groups[0]["lr"]
        assert torch.allclose(u, same, atol=1e-6)
        assert torch.allclose(u, opt.ensemble.mean(0))
    else:
        best = least_squares(objective, [0, 0], xtol=1e-14, ftol=1e-14).x
        np.testing.assert_allclose(u, best, atol=5e-3 if method == "posterior" else 1e-5)


@every_method
def test_solve_finds_the_minimum_and_keeps_true_accounts(method):
    model = Recorded()
    result = fit(method, model)
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-3)
    residuals = np.concatenate([(linear(result.x) - Y) / NOISE, result.x])
    assert result.loss == pytest.approx(residuals @ residuals / 2, rel=1e-12)
    assert result.evaluations == len(model.points) > result.rounds > 0
    assert result.failures == 0
    assert (result.std is None) == (method not in ("auto", "gauss-newton", "posterior"))


@every_method
@pytest.mark.parametrize("budget", [1, 2, 7, 12, 30])
def test_the_budget_is_never_exceeded(method, budget):
    model = Recorded(curved)
    result = fit(method, model, max_evaluations=budget)
    assert result.evaluations == len(model.points) <= budget
    assert np.isfinite(result.loss)
    assert result.converged != ("max_evaluations" in result.message)


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_model_is_never_called_outside_the_bounds(method, dtype):
    model = Recorded()
    result = fit(method, model, x0=torch.zeros(2, dtype=dtype), bounds=(-0.1, [5.0, 1.1]))
    for points in (np.array(model.points), result.ensemble.double().numpy()):
        assert points.min() >= -0.1
        assert points[:, 1].max() <= 1.1
    # With the second parameter on its bound, the first minimises a parabola.
    np.testing.assert_allclose(result.x, [290 / 201, 1.1], atol=0.05)
    assert result.x.dtype == dtype


@every_method
def test_a_zero_learning_rate_moves_nothing(method):
    opt, u = optimizer(method, start=(0.1, 0.3), lr=0.0)
    members = opt.ensemble
    residuals = objective(u.numpy())
    assert float(opt.step()) == pytest.approx(residuals @ residuals / 2)
    assert u.tolist() == [0.1, 0.3]
    assert opt.ensemble.equal(members)
    assert opt.time == 0


@every_method
def test_seeds_decide_a_run_and_leave_the_global_generator_alone(method):
    def run(seed, disturb=False):
        opt, _ = optimizer(method, seed=seed, ensemble_size=6)
        for _ in range(2):
            state = torch.get_rng_state()
            opt.step()
            assert torch.get_rng_state().equal(state)
            torch.rand(3 if disturb else 0)
        return opt

    assert fingerprint(run(1)) == fingerprint(run(1, disturb=True))
    assert not run(None).ensemble.equal(run(None).ensemble)


@every_method
@pytest.mark.parametrize("batched", [False, True])
def test_a_model_may_overwrite_its_input_and_reuse_its_output(method, batched):
    buffers = {}

    def untidy(u):
        out = buffers.setdefault(u.shape, np.empty((*u.shape[:-1], 3)))
        out[:] = linear(u)
        u[:] = np.nan
        return out

    assert fit(method, untidy, batched=batched).x.tolist() == pytest.approx(fit(method).x)


@pytest.mark.parametrize("method", [*ASKABLE, *LATER])
def test_ask_and_tell_equal_step_bit_for_bit(method):
    asked, u = optimizer(method, forward=None)
    stepped, same = optimizer(method, batched=True)
    for _ in range(4):
        loss = None
        while loss is None:
            points = asked.ask()
            assert points.equal(asked.ask())
            loss = asked.tell(curved(points).numpy())
        assert loss == stepped.step()
    assert u.equal(same)
    assert asked.evaluations == stepped.evaluations


# timeout is left out, because each fit would start a process.
OPTIONS = {
    "batched": True,
    "ensemble": tensor([[0.5, 0.4], [1.5, 0.6], [0.9, 1.6], [0.3, 1.1]]),
    "ensemble_size": 4,
    "spread": [0.3, 0.2],
    "noise_std": [0.5, 1.0, 2.0],
    "noise_cov": np.eye(3) + 0.5,
    "prior": standard_prior(),
    "transformed": LogNormal(tensor([0.0, 0.0]), 0.5),
    "prior_weight": 0.5,
    "weight_decay": 0.1,
    "regularization": "adaptive-members",
    "theta_max": 5.0,
    "inflation": 0.5,
    "bounds": (0.2, 1.8),
    "loss_fn": torch.nn.functional.mse_loss,
    "vectorize": True,
    "executor": None,
    "rtol": 1e-2,
    "atol": 1e-2,
    "lr": 0.3,
    "discrepancy": 1.0,
    "t_end": 0.5,
    "tol": 1e-3,
    "workers": 1,
    "log_scale": True,
    "estimated": "estimate",
    "likelihood": lambda outputs: StudentT(4.0, outputs, 1.0),
    "maximize": True,
}


KEYWORDS = {"transformed": "prior", "estimated": "noise_std"}


@every_method
def test_every_pair_of_options_works_or_is_refused_by_name(method):
    worked = 0
    with ThreadPoolExecutor(2) as pool:
        for pair in itertools.combinations(OPTIONS, 2):
            given = OPTIONS | {"executor": pool}
            options = {KEYWORDS.get(name, name): given[name] for name in pair}
            model = Recorded(curved)
            try:
                result = solve(
                    model, Y, [0.8, 0.9], method=method, seed=0, max_evaluations=40, **options
                )
            except ValueError as error:
                assert any(name in str(error) for name in options), pair
                assert not model.points, pair
            else:
                assert np.isfinite([*result.x, result.loss]).all(), pair
                worked += 1
    assert worked >= 50


@every_method
def test_a_scalar_loss_works_or_is_refused(method):
    u = tensor([0.0, 0.0])
    opt = TEKIOptimizer(
        [u], method=method, seed=0, **({"rtol": 0.1} if method == "dopri5" else {})
    )

    def closure():
        return (linear(u) - tensor(Y)).square().sum()

    if method in ("posterior", "gauss-newton"):
        with pytest.raises(ValueError, match="scalar loss"):
            opt.step(closure)
        return
    first = opt.step(closure)
    for _ in range(5):
        opt.step(closure)
    assert closure() < first / 2


@every_method
def test_minimize_works_or_is_refused_before_any_run(method):
    model = Recorded(lambda u: np.square(linear(u) - Y).sum())
    options = {"seed": 0, "max_evaluations": 400, "method": method}
    options |= {"rtol": 0.1} if method == "dopri5" else {}
    if method in ("posterior", "gauss-newton"):
        with pytest.raises(ValueError, match="scalar loss"):
            minimize(model, [0.0, 0.0], **options)
        assert not model.points
        return
    result = minimize(model, [0.0, 0.0], **options)
    assert result.evaluations == len(model.points)
    assert result.loss == pytest.approx(model(result.x))
    assert result.loss < Y @ Y / 2


@every_method
def test_the_result_names_the_method(method):
    result = fit(method, curved, max_evaluations=60)
    assert result.method == ("gauss-newton" if method == "auto" else method)
