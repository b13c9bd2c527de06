"""The default method's choice for a scalar loss, and the quasi-Newton steps."""

import io

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LbfgsInvHessProduct, lsq_linear, rosen
from torch import nn
from torch.nn import functional as F

from benchmarks.rough_tasks import TASKS
from tests.base_problem import Recorded, tensor
from torch_eki import TEKIOptimizer, minimize
from torch_eki._methods.subspace.quasi_newton import Memory

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning"),
    pytest.mark.filterwarnings("ignore:The closure gave different results"),
]
quick = settings(derandomize=True, deadline=None, database=None, max_examples=20)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def least(fun, x0, **options):
    return minimize(fun, x0, **{"seed": 0, "progress": False} | options)


def ellipsoid(n, condition):
    rng = np.random.default_rng(n)
    matrix = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.sqrt(np.geomspace(1, condition, n))
    goal = rng.normal(size=n)
    return lambda u: np.square((u - goal) @ matrix).sum(-1), matrix, goal


@quick
@given(st.integers(0, 10_000), st.integers(1, 8))
def test_the_limited_memory_step_is_scipys(seed, pairs):
    rng = np.random.default_rng(seed)
    steps, root, gradient = (rng.normal(size=shape) for shape in ((pairs, 5), (5, 9), 5))
    changes = steps @ root @ root.T
    changes *= steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])  # SciPy's H₀ is I.
    ones = torch.ones(5).double()
    found = Memory(tensor(steps), tensor(changes)).solve(tensor(gradient), ones, ones > 0)
    np.testing.assert_allclose(found, LbfgsInvHessProduct(steps, changes) @ gradient, 1e-8)


def test_an_ill_conditioned_quadratic_takes_few_runs():
    fun, _, goal = ellipsoid(10, 1e6)
    result = least(fun, np.ones(10))
    assert (result.status, result.method) == ("converged", "subspace")
    assert result.evaluations < 500
    np.testing.assert_allclose(result.x, goal, atol=1e-8)


def test_a_curved_valley_in_very_different_units():
    units = np.array([1e-25, 1e-8, 1.0, 1e25])
    result = least(lambda u: rosen(u / units), 0.3 * units, spread=units)
    assert result.converged
    np.testing.assert_allclose(result.x / units, 1, atol=1e-6)


@pytest.mark.parametrize("n", [96, 97, 150])
def test_there_is_no_cliff_in_the_number_of_parameters(n):
    fun, _, _ = ellipsoid(n, 100)
    result = least(fun, np.ones(n), batched=True, max_evaluations=70 * n)
    assert result.loss < 1e-9 * fun(np.ones(n))


def test_a_small_ensemble_size_is_respected():
    fun, sizes = ellipsoid(40, 10)[0], []
    options = {"batched": True, "ensemble_size": 9, "max_evaluations": 600}
    least(lambda u: sizes.append(len(u)) or fun(u), np.ones(40), **options)
    assert max(sizes) <= 13


def test_bounds_give_the_constrained_minimum():
    fun, matrix, goal = ellipsoid(12, 1e3)
    model = Recorded(fun)
    result = least(model, np.zeros(12), bounds=(0, 0.8))
    expected = lsq_linear(matrix.T, goal @ matrix, (0, 0.8), method="bvls").x
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    assert result.converged and result.evaluations < 1_000
    assert np.min(model.points) >= 0 and np.max(model.points) <= 0.8


@pytest.mark.parametrize(
    ("fun", "x0", "minimum"),
    [
        pytest.param(lambda u: abs(u[0] - u[1]) * 9 + (u[0] - 1) ** 2, [4, 3], 0, id="kink"),
        pytest.param(lambda u: (u[0] ** 2 - 1) ** 2 + u[1] ** 2 / 9, [0, 0], 0, id="saddle"),
        pytest.param(lambda u: u[0] ** 2 + min(abs(u[1] - 3), 1), [1, 1], 0, id="plateau"),
        pytest.param(lambda u: 5 + (u[0] - 2) ** 2, [1, 1], 5, id="unused"),
        pytest.param(lambda u: np.round(rosen(u), 5), [0, 0], 0, id="printed"),
        pytest.param(lambda u: np.exp(u[0]) - u[0], [20], 1, id="steep"),
    ],
)
def test_what_misleads_slopes_does_not_end_the_search(fun, x0, minimum):
    result = least(fun, x0, tol=1e-9)
    assert result.converged
    assert result.loss == pytest.approx(minimum, abs=1e-6)


def test_a_loss_without_a_minimum_has_not_converged():
    assert not least(lambda u: u[0] - u[1], [1.0, 1.0], max_evaluations=700).converged


def test_a_local_minimum_is_left_and_the_lowest_is_polished():
    def rastrigin(u):
        return (u**2 + 10 - 10 * np.cos(2 * np.pi * u)).sum(-1)

    assert least(rastrigin, [3.0, -4.0], spread=0.3, batched=True).loss < 1e-10


def test_it_changes_its_mind_in_both_directions():
    model, x = nn.Linear(3, 1), torch.randn(400, 3)
    y, optimizer = x.sum(1, keepdim=True), TEKIOptimizer(model.parameters(), seed=0)

    def method_after(steps, loss_fn):
        for rows in torch.randint(len(x), (steps, 32)):
            optimizer.step(lambda rows=rows: loss_fn(model(x[rows]) - y[rows]))
        return optimizer.result().method

    assert method_after(3, lambda r: (r - 1).square().mean()) == "subspace"
    assert method_after(12, lambda r: (r.abs() * 9).round().mean()) == "evolution"
    assert method_after(250, lambda r: r.square().mean()) == "subspace"
    assert F.mse_loss(model(x), y) < 1e-4


def test_a_saved_state_goes_on_bit_for_bit_through_every_change_of_method():
    def run(reloading):
        u = tensor([4.0, 3.0])
        optimizer, methods = TEKIOptimizer([u], seed=0), set()
        for step in range(40):
            optimizer.step(lambda: 9 * (u[0] - u[1]).abs() + (u[0] - 1) ** 2)
            methods.add(optimizer.result().method)
            if reloading and step % 3 == 0:
                torch.save(optimizer.state_dict(), file := io.BytesIO())
                optimizer = TEKIOptimizer([u], seed=1)
                optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        assert methods == {"subspace", "evolution"}
        return u

    assert run(True).equal(run(False))


def train(task, calls, closure=None, **options):
    optimizer = TEKIOptimizer(task.network.parameters(), seed=0, **options)
    while optimizer.evaluations < calls:
        optimizer.step((closure or task.closure)())
    return optimizer


def test_an_error_rate_trains_a_classifier():
    task = TASKS["error rate"](0)
    assert train(task, 4_000, vectorize=True).result().method == "evolution"
    assert task.score() > 88


def test_rounded_weights_train_from_outputs_and_targets_too():
    task = TASKS["three levels"](0)

    def closure():
        x, y = task.batch()
        return lambda: (task.network(x), y)

    train(task, 5_000, closure, loss_fn=F.cross_entropy, vectorize=True)
    assert task.score() > 80


def test_a_trained_classifier_is_not_undone():
    task = TASKS["error rate"](0)
    adam = torch.optim.Adam(task.network.parameters(), 0.02)
    for x, y in (task.batch() for _ in range(100)):
        adam.zero_grad()
        F.cross_entropy(task.network(x), y).backward()
        adam.step()
    before = task.score()
    for calls in (200, 1_500):
        train(task, calls, vectorize=True)
        assert task.score() > before - 2


def test_rounded_activations_under_a_smooth_last_layer_keep_the_subspace_method():
    torch.manual_seed(0)
    x, hidden, last = 4 * torch.rand(128, 2) - 2, nn.Linear(2, 100), nn.Linear(100, 1)
    y = (2 * x[:, :1]).sin() + x[:, 1:] / 2
    optimizer = TEKIOptimizer([*hidden.parameters(), *last.parameters()], seed=0)
    for _ in range(15):
        loss = optimizer.step(lambda: last((4 * hidden(x).tanh()).round() / 4) - y)
    assert optimizer.result().method == "subspace"
    assert loss < 0.05 * y.square().sum() / 2
