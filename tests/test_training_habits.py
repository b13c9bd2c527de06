"""Habits from other torch optimizers work, or are warned of."""

import copy
import itertools
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR

from torch_eki import TEKIOptimizer

X = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
Y = X @ torch.tensor([[1.0], [-2.0], [0.5], [3.0]]) + 0.3


@pytest.fixture
def model():
    torch.manual_seed(0)
    return nn.Linear(4, 1)


def train(model, closure, steps, **options):
    optimizer = TEKIOptimizer(model.parameters(), seed=0, **options)
    return optimizer, [float(optimizer.step(closure)) for _ in range(steps)]


def error(model):
    return F.mse_loss(model(X), Y).item()


@pytest.mark.parametrize("lr", [1e-3, 1e-2])
@pytest.mark.parametrize("in_group", [False, True])
def test_an_lr_for_adam_is_warned_of_once_at_construction(model, lr, in_group):
    group = {"params": model.parameters()} | ({"lr": lr} if in_group else {})
    with pytest.warns(UserWarning, match="lr=.*Adam") as caught:
        optimizer = TEKIOptimizer([group], 1.0 if in_group else lr)
    assert [warning.filename for warning in caught] == [__file__]
    optimizer.step(lambda: model(X) - Y)


def test_a_schedulers_peak_for_adam_is_warned_of(model):
    optimizer = TEKIOptimizer(model.parameters())
    OneCycleLR(optimizer, 1e-2, total_steps=10)
    with pytest.warns(UserWarning, match="max_lr=0.01"):
        optimizer.step(lambda: model(X) - Y)


@pytest.mark.parametrize("form", ["scalar", "one entry", "pair"])
def test_maximize_finds_the_peak_and_reports_the_users_sign(model, form):
    def reward(outputs, targets):
        return 5 - F.mse_loss(outputs, targets)

    closure = {
        "scalar": lambda: reward(model(X), Y),
        "one entry": lambda: reward(model(X), Y)[None],
        "pair": lambda: (model(X), Y),
    }[form]
    first = 5 - error(model)
    loss_fn = reward if form == "pair" else None
    optimizer, rewards = train(model, closure, 20, maximize=True, loss_fn=loss_fn)
    assert rewards[0] == pytest.approx(first)
    assert error(model) < 1e-4
    assert optimizer.result().loss == pytest.approx(5, abs=1e-4)


def test_weight_decay_still_shrinks_under_maximize():
    u = torch.zeros(1, dtype=torch.float64)
    optimizer = TEKIOptimizer([{"params": [u], "maximize": True}], weight_decay=2.0, seed=0)
    for _ in range(20):
        optimizer.step(lambda: -(u - 4).square().sum())
    assert u.item() == pytest.approx(2, abs=1e-4)


def test_maximize_is_refused_where_it_has_no_one_meaning(model):
    with pytest.raises(ValueError, match="maximize applies to a scalar"):
        train(model, lambda: model(X) - Y, 1, maximize=True)
    with pytest.raises(ValueError, match="same in all"):
        TEKIOptimizer([{"params": model.weight, "maximize": True}, {"params": model.bias}])
    saved = TEKIOptimizer(model.parameters(), maximize=True).state_dict()
    with pytest.raises(ValueError, match="maximize"):
        TEKIOptimizer(model.parameters()).load_state_dict(saved)


def test_a_state_dict_without_the_newer_keys_loads(model):
    optimizer, _ = train(model, lambda: model(X) - Y, 1)
    saved = optimizer.state_dict()
    del saved["param_groups"][0]["maximize"], saved["param_groups"][0]["momentum"]
    optimizer.load_state_dict(saved)
    for _ in range(5):
        optimizer.step(lambda: model(X) - Y)
    assert error(model) < 1e-8


def test_a_loss_with_one_entry_is_warned_of_once(model):
    with pytest.warns(UserWarning, match="squeeze.*noise_std") as caught:
        train(model, lambda: F.mse_loss(model(X), Y)[None] - 5, 3)
    assert len(caught) == 1
    _, losses = train(model, lambda: model(X[0]) - Y[0], 6, noise_std=1)
    assert losses[-1] < 1e-8


@pytest.mark.parametrize("form", ["scalar", "residuals", "ragged", "functional"])
def test_a_closure_that_draws_its_own_batch_trains_and_is_warned_of(model, form):
    batches = itertools.cycle(torch.arange(64).split(20 if form == "ragged" else 16))

    def closure():
        x, y = X[rows := next(batches)], Y[rows]
        if form == "functional":
            return x @ model.weight.T + model.bias - y
        outputs = model(x)
        return F.mse_loss(outputs, y) if form == "scalar" else outputs - y

    with pytest.warns(UserWarning, match="fixed batch is far cheaper") as caught:
        train(model, closure, 60)
    assert len(caught) == 1
    assert error(model) < 0.01 * Y.var()


@pytest.mark.parametrize("noisy_inputs", [False, True])
def test_noise_is_not_taken_for_a_new_batch(model, noisy_inputs):
    rng = np.random.default_rng(0)

    def closure():
        noise = 0.05 * torch.from_numpy(rng.standard_normal((64, 1))).float()
        return model(X + noise) - Y if noisy_inputs else model(X) - Y + noise

    with warnings.catch_warnings(action="error"):
        train(model, closure, 15)
    assert error(model) < 0.01


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("form", ["list", "dict", "outputs", "tuple", "table"])
def test_structures_of_tensors(model, form, vectorize):
    closure, loss_fn = {
        "list": (lambda: [model(X[:3]) - Y[:3], (model(X[3:]) - Y[3:])[:, 0]], None),
        "dict": (lambda: {"a": model(X[:3]) - Y[:3], "b": [model(X[3:]) - Y[3:]]}, None),
        "outputs": (
            lambda: ({"mean": model(X), "extra": None}, {"y": Y}),
            lambda outputs, targets: (outputs["mean"] - targets["y"]).square().sum() / 2,
        ),
        "tuple": (
            lambda: ((model(X[:3]), model(X[3:])), Y),
            lambda outputs, targets: (torch.cat(outputs) - targets).square().sum() / 2,
        ),
        "table": (
            lambda: ([model(X[:32]), model(X[32:])], Y),
            lambda outputs, targets: (torch.cat(outputs) - targets).square().sum() / 2,
        ),
    }[form]
    first = 32 * error(model)
    _, losses = train(model, closure, 12, loss_fn=loss_fn, vectorize=vectorize)
    assert losses[0] == pytest.approx(first)
    assert error(model) < 1e-8


def test_a_list_of_outputs_reaches_a_loss_for_tensors_stacked(model):
    train(model, lambda: ([model(X), model(X)], torch.stack([Y, Y])), 12, loss_fn=F.mse_loss)
    assert error(model) < 1e-8


@pytest.mark.parametrize(
    "schedule",
    [lambda o: OneCycleLR(o, 1.0, total_steps=60), lambda o: CyclicLR(o, 0.1, 1.0, 10)],
)
def test_schedulers_that_cycle_a_momentum(model, schedule):
    optimizer = TEKIOptimizer(model.parameters(), seed=0)
    scheduler = schedule(optimizer)
    for _ in range(59):
        optimizer.step(lambda: model(X) - Y)
        scheduler.step()
    assert error(model) < 1e-8


@pytest.mark.parametrize("what", ["module", "closure"])
def test_a_compiled_model_is_compiled_once_and_trains_as_the_plain_one(what):
    torch.compiler.reset()
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 1))
    plain, graphs, calls = copy.deepcopy(model), [], []

    def backend(graph, _):
        graphs.append(graph)
        return lambda *args: calls.append(None) or graph(*args)

    if what == "module":
        compiled = torch.compile(model, backend=backend, fullgraph=True)
        optimizer, _ = train(model, lambda: compiled(X) - Y, 10)
    else:
        closure = torch.compile(lambda: model(X) - Y, backend=backend, fullgraph=True)
        optimizer, _ = train(model, closure, 10)
    train(plain, lambda: plain(X) - Y, 10)
    assert len(graphs) == 1
    assert len(calls) == optimizer.evaluations - 11
    torch.testing.assert_close(model.state_dict(), plain.state_dict())
    assert model[1].num_batches_tracked == 10
