"""A closure on fixed data gets Gauss-Newton whatever its size, and only on fixed data."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torch_eki import TEKIOptimizer


def regression(n, condition=1.0, noise=0.1):
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(n, n).double())[0]
    x = torch.randn(300, n).double() * condition ** torch.linspace(0, 1, n) @ mixing
    y = x @ torch.randn(n, 1).double() + noise * torch.randn(300, 1)
    return nn.Linear(n, 1, bias=False).double(), x, y


@pytest.mark.parametrize("n", [63, 64, 97, 150])
def test_no_size_is_a_cliff_for_an_ill_conditioned_fit(n):
    model, x, y = regression(n, condition=1e3)
    optimizer = TEKIOptimizer(model.parameters(), seed=0, noise_std=0.1)
    while not optimizer.finished and optimizer.evaluations < 30 * n:
        optimizer.step(lambda: model(x) - y)
    result = optimizer.result()
    assert (result.method, result.converged) == ("gauss-newton", True)
    exact = torch.linalg.lstsq(x, y).solution.T
    torch.testing.assert_close(model.weight.detach(), exact, rtol=0, atol=1e-6)
    errors = 0.1 * torch.linalg.inv(x.T @ x).diagonal().sqrt()
    torch.testing.assert_close(result.std, errors, rtol=0.01, atol=0)


def test_a_loss_fn_gets_all_directions_too():
    model, x, y = regression(150, condition=1e3, noise=0.0)
    optimizer = TEKIOptimizer(model.parameters(), loss_fn=F.mse_loss, seed=0)
    for _ in range(15):
        optimizer.step(lambda: (model(x), y))
    assert F.mse_loss(model(x), y) < 1e-12


def test_the_users_ensemble_size_is_kept():
    model, x, y = regression(150, condition=1e3)
    optimizer = TEKIOptimizer(model.parameters(), ensemble_size=20, seed=0)
    for _ in range(10):
        optimizer.step(lambda: model(x) - y)
    assert optimizer.evaluations < 10 * 27


def test_batches_after_fixed_data_go_back_to_the_subspace_method():
    model, x, y = regression(100)
    optimizer = TEKIOptimizer(model.parameters(), seed=0)
    for _ in range(10):
        optimizer.step(lambda: model(x) - y)
    assert optimizer.result().method == "gauss-newton"
    for rows in torch.randint(300, (10, 64)):
        optimizer.step(lambda rows=rows: model(x[rows]) - y[rows])
    assert optimizer.result().method == "subspace"
    assert F.mse_loss(model(x), y) < 0.05


@pytest.mark.parametrize("steps", [1, 9])
def test_a_state_dict_goes_on_as_if_unbroken_across_the_change_of_method(steps):
    model, x, y = regression(100, condition=1e3)
    optimizer, file = TEKIOptimizer(model.parameters(), seed=0), io.BytesIO()
    for _ in range(steps):
        optimizer.step(lambda: model(x) - y)
    torch.save(optimizer.state_dict(), file)
    twin = copy.deepcopy(model)
    other = TEKIOptimizer(twin.parameters())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(8):
        assert optimizer.step(lambda: model(x) - y) == other.step(lambda: twin(x) - y)
    assert other.result().method == "gauss-newton"


@pytest.mark.parametrize("rows", [slice(50, 100), slice(50, 70)])
def test_gauss_newton_by_name_refuses_another_batch_and_can_go_on(rows):
    model, x, y = regression(4)
    optimizer = TEKIOptimizer(model.parameters(), method="gauss-newton", seed=0)
    optimizer.step(lambda: model(x[:50]) - y[:50])
    with pytest.raises(ValueError, match=r"same data at every step.*'subspace'"):
        optimizer.step(lambda: model(x[rows]) - y[rows])
    for _ in range(8):
        optimizer.step(lambda: model(x[:50]) - y[:50])
    exact = torch.linalg.lstsq(x[:50], y[:50]).solution.T
    torch.testing.assert_close(model.weight.detach(), exact)
