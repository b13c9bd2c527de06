"""The default method trains networks with no settings."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.digits import Digits, train_default
from torch_eki import TEKIOptimizer


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Threshold(nn.Module):
    def forward(self, x):
        return x.sign()


def network(inputs, hidden, outputs, activation=nn.Tanh):
    return nn.Sequential(nn.Linear(inputs, hidden), activation(), nn.Linear(hidden, outputs))


def train(model, x, y, steps, batch=None, loss_fn=None, scalar=False, **options):
    """Returns the loss at the start of each step."""
    optimizer = TEKIOptimizer(
        model.parameters(), loss_fn=None if scalar else loss_fn, seed=0, **options
    )
    losses = []
    while len(losses) < steps:
        for rows in torch.randperm(len(x)).split(batch) if batch else [slice(None)]:

            def closure(x=x[rows], y=y[rows]):
                if loss_fn is None:
                    return model(x) - y
                return loss_fn(model(x), y) if scalar else (model(x), y)

            losses.append(float(optimizer.step(closure)))
    return torch.tensor(losses)


def classify(model, steps, batch, **options):
    task = Digits.make(0)
    x, y = task.pixels, task.labels
    losses = train(model, x[:1400], y[:1400], steps, batch, F.cross_entropy, **options)
    return (model(x[1400:]).argmax(1) == y[1400:]).float().mean(), losses


def waves():
    x = 4 * torch.rand(256, 2) - 2
    return x, torch.sin(2 * x[:, :1]) + x[:, 1:] / 2


def regression(n, rows=200, condition=1.0):
    """Data, and a function that gives a model's loss above the least, relatively."""
    mixing = torch.linalg.qr(torch.randn(n, n))[0]
    x = torch.randn(rows, n) * condition ** torch.linspace(0, 1, n) @ mixing
    y = x @ torch.randn(n, 1) + 1 + 0.3 * torch.randn(rows, 1)
    design = F.pad(x, (0, 1), value=1).double()
    least = F.mse_loss(design @ torch.linalg.lstsq(design, y.double()).solution, y.double())
    return x, y, lambda model: F.mse_loss(model(x), y).item() / least.item() - 1


def test_digits_to_95_percent_and_the_loss_of_cma_es_in_a_third_of_its_calls():
    task = Digits.make(0)
    curve = train_default(task)
    assert curve[-1][0] <= 20_000
    assert task.accuracy() >= 0.95
    assert min(loss for calls, loss in curve if calls <= 6_400) <= 0.13


def test_a_relu_network_with_small_batches_does_not_diverge():
    accuracy, losses = classify(network(64, 32, 10, nn.ReLU), 500, 16, vectorize=True)
    assert accuracy > 0.92
    assert losses[-100:].mean() < losses[200:300].mean()


def test_a_convolutional_network():
    layers = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 8, 3), nn.ReLU(), nn.AvgPool2d(2)
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(72, 10))
    assert classify(model, 70, 64, vectorize=True)[0] > 0.85


@pytest.mark.parametrize("loss_fn", [None, F.mse_loss, F.l1_loss, F.huber_loss])
@pytest.mark.parametrize("batch", [None, 50])
def test_a_regression_network(loss_fn, batch):
    model, (x, y) = network(2, 24, 1), waves()
    train(model, x, y, 120 if batch else 40, batch, loss_fn, vectorize=True)
    assert F.mse_loss(model(x), y) < 0.02 * y.var()


@pytest.mark.parametrize("batch", [None, 64])
def test_hard_thresholds_move(batch):
    x = torch.randn(300, 2)
    y = (x.norm(dim=1) > 1.2).long()
    model = network(2, 16, 2, Threshold)
    train(model, x, y, 80, batch, F.cross_entropy, vectorize=True)
    assert (model(x).argmax(1) == y).float().mean() > 0.93


def test_hard_thresholds_on_fixed_data_do_not_stall_early():
    x = torch.randn(300, 2)
    y = (x.norm(dim=1) > 1.2).long()
    models = [network(2, 16, 2, Threshold) for _ in range(3)]
    ends = [train(model, x, y, 30, None, F.cross_entropy, vectorize=True) for model in models]
    assert all(losses.diff().max() < 1e-6 for losses in ends)
    assert sum(losses[-1] for losses in ends) / 3 < 0.15


def test_outputs_in_bfloat16():
    model = network(64, 16, 10)
    with torch.autocast("cpu", torch.bfloat16):
        accuracy, _ = classify(model, 50, 128)
    assert accuracy > 0.8


@pytest.mark.parametrize("zeroed", [slice(2, None), slice(1, None, 2)])
def test_tensors_that_start_at_zero(zeroed):
    model, (x, y) = network(2, 24, 1), waves()
    for tensor in list(model.parameters())[zeroed]:
        nn.init.zeros_(tensor)
    train(model, x, y, 120, 50, vectorize=True)
    assert F.mse_loss(model(x), y) < 0.03 * y.var()


@pytest.mark.parametrize("factor", [2.0**-30, 2.0**30])
def test_the_scale_of_the_loss_does_not_matter(factor):
    def fitted(loss_fn):
        torch.manual_seed(0)
        model, (x, y) = network(2, 24, 1).double(), waves()
        train(model, x.double(), y.double(), 30, 50, loss_fn, vectorize=True)
        return nn.utils.parameters_to_vector(model.parameters())

    scaled = fitted(lambda a, b: factor * F.mse_loss(a, b))
    torch.testing.assert_close(scaled, fitted(F.mse_loss), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("n", [1, 4, 12, 80])
@pytest.mark.parametrize(("factor", "shift"), [(1.0, 0.0), (1e-9, -1e-8)])
def test_a_scalar_loss_alone_fits_a_linear_regression(n, factor, shift):
    model, (x, y, excess) = nn.Linear(n, 1), regression(n, rows=400)

    def loss_fn(outputs, targets):
        return factor * F.mse_loss(outputs, targets) + shift

    train(model, x, y, 60, None, loss_fn, scalar=True, vectorize=True)
    assert excess(model) < 1e-3


def test_a_scalar_loss_in_a_curved_valley():
    u = torch.tensor([-1.2, 1.0], dtype=torch.float64)
    optimizer = TEKIOptimizer([u], seed=0)
    for _ in range(60):
        optimizer.step(lambda: 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2)
    torch.testing.assert_close(u, torch.ones_like(u), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("scalar", "condition"), [(False, 1.0), (False, 100.0), (True, 1.0)])
def test_minibatches_settle_at_the_least_squares_fit(scalar, condition):
    model, (x, y, excess) = nn.Linear(8, 1), regression(8, 192, condition)
    train(model, x, y, 200, 32, F.mse_loss if scalar else None, scalar)
    assert excess(model) < 0.01


def test_weight_decay_counts_once_for_each_batch_whatever_its_size():
    x, y, _ = regression(3, rows=71)
    model, batches = nn.Linear(3, 1, bias=False), torch.arange(71).split(32)
    optimizer = TEKIOptimizer(model.parameters(), weight_decay=5.0, seed=0)
    for rows in batches * 100:
        optimizer.step(lambda rows=rows: model(x[rows]) - y[rows])
    ridge = torch.linalg.solve(x.T @ x + 3 * 5.0 * torch.eye(3), x.T @ y)
    torch.testing.assert_close(model.weight.detach().T, ridge, rtol=0, atol=0.02)


def test_training_picks_up_again_when_the_task_changes():
    model, (x, y, _) = nn.Linear(4, 1), regression(4)
    optimizer = TEKIOptimizer(model.parameters(), seed=0)
    for targets, steps in ((y, 200), (-y, 70)):
        for rows in torch.randint(len(x), (steps, 32)):
            optimizer.step(lambda rows=rows, y=targets: model(x[rows]) - y[rows])
    assert F.mse_loss(model(x), -y) < 0.15


def test_lr_scales_the_step_of_each_group():
    def moves(first, second):
        torch.manual_seed(0)
        model, (x, y) = network(2, 24, 1), waves()
        before = [model[i].weight.detach().clone() for i in (0, 2)]
        pairs = ((0, first), (2, second))
        groups = [{"params": model[i].parameters(), "lr": lr} for i, lr in pairs]
        TEKIOptimizer(groups, seed=0).step(lambda: model(x) - y)
        return [model[i].weight.detach() - old for i, old in zip((0, 2), before, strict=True)]

    whole, part = moves(1.0, 1.0), moves(0.5, 0.25)
    torch.testing.assert_close(part, [whole[0] / 2, whole[1] / 4])


def test_a_loss_that_skips_missing_targets_fits_the_others():
    model, (x, y, excess) = nn.Linear(4, 1), regression(4)
    x, y = torch.cat([x, x[:9]]), F.pad(y, (0, 0, 0, 9), value=torch.nan)
    train(model, x, y, 12, loss_fn=lambda a, b: (a - b).square().nanmean())
    assert excess(model) < 1e-4


def test_a_closure_that_draws_its_own_batch_is_refused():
    model, (x, y) = network(2, 24, 1), waves()
    batches = itertools.cycle(torch.arange(250).split(50))
    optimizer = TEKIOptimizer(model.parameters(), loss_fn=F.mse_loss, ensemble_size=8)
    with pytest.raises(ValueError, match="one batch throughout a step"):
        optimizer.step(lambda: (model(x[rows := next(batches)]), y[rows]))


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("method", ["auto", "subspace"])
def test_targets_that_depend_on_the_parameters_are_those_of_the_centre(method, vectorize):
    model, (x, _) = network(2, 24, 1), waves()
    options = {"method": method, "vectorize": vectorize}
    optimizer = TEKIOptimizer(model.parameters(), loss_fn=F.mse_loss, seed=0, **options)
    for _ in range(5):
        goal = model(x).detach() + 1
        assert optimizer.step(lambda: (model(x), model(x) + 1)) == pytest.approx(1)
        assert F.mse_loss(model(x), goal) < 0.9
