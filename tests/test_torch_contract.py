"""``TEKIOptimizer`` behaves as a ``torch.optim`` optimizer does."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.base_problem import FLOWS, METHODS, fingerprint, optimizer
from torch_eki import EvaluationWarning, TEKIOptimizer

every_method = pytest.mark.parametrize("method", METHODS)
some_methods = pytest.mark.parametrize("method", ["auto", "exponential"])
EAGER = {"auto": {}, "exponential": {"inflation": 0.9, "lr": 5.0}}
X = torch.linspace(-2, 2, 60).reshape(20, 3).sin()
TARGETS = X.sum(1, keepdim=True)


def network(*middle, width=4):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, width), *middle, nn.Tanh(), nn.Linear(width, 1))


def build(params, method="auto", **options):
    options |= {"rtol": 0.1} if method == "dopri5" else {}
    return TEKIOptimizer(params, method=method, seed=0, **options)


def residuals(model):
    return lambda: model(X) - TARGETS


def values(model):
    return copy.deepcopy(model.state_dict())


def changed(model, before):
    return {name for name, value in model.state_dict().items() if not value.equal(before[name])}


@every_method
def test_frozen_and_zero_rate_parameters_never_move(method):
    model = network()
    model[0].bias.requires_grad_(False)
    groups = [{"params": model[0].parameters()}, {"params": [model[2].weight], "lr": 0.0}]
    opt, before = build(groups, method), values(model)
    for _ in range(3):
        opt.step(residuals(model))
    assert changed(model, before) == {"0.weight"}
    assert opt.ensemble.shape[1] == 16


@pytest.mark.parametrize("method", ["auto", *FLOWS])
def test_each_group_has_its_own_spread_rate_and_decay(method):
    a, b = torch.zeros(1, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
    groups = [{"params": [a], "weight_decay": 1.0, "spread": 10.0}, {"params": [b], "lr": 0.5}]
    opt = build(groups, method, spread=1.0, ensemble_size=200)
    assert opt.ensemble.std(0)[0] / opt.ensemble.std(0)[1] == pytest.approx(10, rel=0.3)
    for step in range(40):
        if method != "auto":
            opt.param_groups[0]["lr"], opt.param_groups[1]["lr"] = (1.5**step, 1.5**step / 2)
        opt.step(lambda: torch.cat([a, b]) - 2)
    assert (a.item(), b.item()) == pytest.approx((1, 2), abs=0.02)


@every_method
def test_a_group_added_or_thawed_later_is_trained(method):
    model = network()
    model[0].bias.requires_grad_(False)
    opt = build(model[0].parameters(), method)
    opt.step(residuals(model))
    time, before = opt.time, values(model)
    opt.add_param_group({"params": model[2].parameters()})
    assert not changed(model, before)
    assert (opt.time, opt.ensemble.shape[1]) == (time, 17)
    model[0].bias.requires_grad_(True)
    for _ in range(2):
        opt.step(residuals(model))
    assert changed(model, before) == set(before)


def test_a_bad_group_is_refused_and_not_kept():
    opt, _ = optimizer()
    for group, message in [
        ({}, "prior must cover"),
        ({"sprad": 1}, "Did you mean"),
        ({"inflation": 0.5}, "whole optimizer"),
    ]:
        with pytest.raises(ValueError, match=message):
            opt.add_param_group({"params": [torch.zeros(1)], **group})
    assert len(opt.param_groups) == 1


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_named_and_tied_parameters():
    model = network(nn.Linear(4, 4), nn.Linear(4, 4))
    model[2].weight = model[1].weight
    opt = build(model.named_parameters(remove_duplicate=False))
    assert opt.step(residuals(model)) > opt.step(residuals(model))
    assert opt.ensemble.shape[1] == sum(p.numel() for p in model.parameters())
    assert opt.state_dict()["param_groups"][0]["param_names"][0] == "0.weight"


@every_method
def test_a_step_starts_from_parameters_that_the_user_has_changed(method):
    model = network()
    opt = build(model.parameters(), method)
    opt.step(residuals(model))
    with torch.no_grad():
        model[2].bias += 3
        expected = residuals(model)().square().sum() / 2
    assert opt.step(residuals(model)) == pytest.approx(float(expected), rel=1e-4)


@some_methods
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_dtype_and_memory_are_kept_even_if_cast_after_construction(method, dtype):
    model = network()
    opt = build(model.parameters(), method, **EAGER[method])
    model.to(dtype)
    addresses = [p.data_ptr() for p in model.parameters()]
    losses = [opt.step(lambda: model(X.to(dtype)) - TARGETS.double()) for _ in range(8)]
    assert losses[-1] < losses[0] / 2
    assert [p.data_ptr() for p in model.parameters()] == addresses
    assert {p.dtype for p in model.parameters()} == {opt.ensemble.dtype} == {dtype}
    assert all(p.grad is None for p in model.parameters())


def test_a_scheduler_sets_flow_time_and_hooks_see_each_step():
    opt, _ = optimizer("exponential", lr=4.0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: [1, 0.5, 0, 0][step])
    times = []
    opt.register_step_pre_hook(lambda o, *_: times.append(o.time))
    opt.register_step_post_hook(lambda o, *_: times.append(o.time))
    for _ in range(3):
        opt.step()
        scheduler.step()
    assert times == [0, 4, 4, 6, 6, 6]


@every_method
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alone_and_the_same(method, clone):
    model = network()
    opt = build(model.parameters(), method)
    torch.optim.lr_scheduler.StepLR(opt, 1)
    opt.step(residuals(model))
    twin, other = clone((model, opt))
    state = fingerprint(opt)
    other.step(residuals(twin))
    assert fingerprint(opt) == state
    opt.step(residuals(model))
    assert not changed(model, values(twin))


@some_methods
def test_members_share_a_dropout_mask_and_batch_norm_advances_once(method):
    model = network(nn.BatchNorm1d(4), nn.Dropout(0.5))
    opt = build(model.parameters(), method)
    masks = []
    model[2].register_forward_hook(lambda _, __, out: masks.append(out == 0))
    for step in range(3):
        plain = copy.deepcopy(model)
        with torch.random.fork_rng():
            plain(X)
            expected = torch.get_rng_state()
        opt.step(residuals(model))
        assert all(mask.equal(masks[0]) for mask in masks)
        assert torch.get_rng_state().equal(expected)
        assert model[1].num_batches_tracked == step + 1
        assert torch.allclose(model[1].running_var, plain[1].running_var)
        masks.clear()


@every_method
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("call", [1, 3])
def test_an_exception_leaves_everything_as_it_was(method, error, call):
    model = network(nn.BatchNorm1d(4), nn.Dropout(0.2))
    opt = build(model.parameters(), method)
    opt.step(residuals(model))
    before, state, stream = values(model), fingerprint(opt), torch.get_rng_state()
    calls = []

    def closure():
        calls.append(model(X))
        if len(calls) == call:
            raise error
        return calls[-1] - TARGETS

    with pytest.raises(error):
        opt.step(closure)
    assert not changed(model, before)
    assert fingerprint(opt) == state
    assert torch.get_rng_state().equal(stream)


@some_methods
@pytest.mark.parametrize("inside", [False, True])
def test_autocast(method, inside):
    model = network(width=32)
    opt = build(model.parameters(), method, **EAGER[method])

    def closure():
        with torch.autocast("cpu", enabled=inside or torch.is_autocast_enabled("cpu")):
            outputs = model(X)
        assert outputs.dtype == torch.bfloat16
        return outputs - TARGETS

    with torch.autocast("cpu", enabled=not inside):
        losses = [opt.step(closure) for _ in range(8)]
    assert losses[-1] < losses[0] / 3


@pytest.mark.parametrize("habit", ["backward", "numpy", "derivative"])
def test_closures_with_habits_of_their_own(habit):
    model = network()
    opt = build(model.parameters())
    calls = []

    def closure():
        calls.append(None)
        if habit == "numpy":
            return model(X).numpy() - TARGETS.numpy()
        opt.zero_grad()
        x = X.clone().requires_grad_()
        loss = F.mse_loss(model(x), TARGETS)
        if habit == "derivative":
            loss = loss + torch.autograd.grad(model(x).sum(), x, create_graph=True)[0].var()
        loss.backward()
        return loss

    losses = [opt.step(closure) for _ in range(10)]
    assert losses[-1] < losses[0] / 2
    assert opt.evaluations == len(calls)


def test_a_loss_with_float32_weights_of_its_own():
    model, labels = nn.Linear(3, 2), (TARGETS[:, 0] > 0).long()
    loss_fn = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 3.0]))
    expected = loss_fn(model(X), labels).item()
    opt = build(model.parameters(), loss_fn=loss_fn)
    losses = [opt.step(lambda: (model(X), labels)) for _ in range(5)]
    assert losses[0] == pytest.approx(expected)
    assert losses[-1] < losses[0]


def test_vectorize_calls_the_closure_once_a_round_for_the_same_result():
    results, calls = [], []
    for vectorize in (False, True):
        model = network().double()
        opt = build(model.parameters(), "exponential", vectorize=vectorize)
        for _ in range(3):
            calls.clear()
            opt.step(lambda model=model: calls.append(None) or model(X.double()) - TARGETS)
        results.append(opt.ensemble)
    assert len(calls) == 1
    assert torch.allclose(*results)


@pytest.mark.parametrize("obstacle", ["batch norm", "numpy", "view"])
def test_vectorize_falls_back_to_the_loop_and_says_why(obstacle):
    def run(vectorize):
        model = network(*[nn.BatchNorm1d(4)] * (obstacle == "batch norm"))
        view = model[-1].bias.detach()
        closure = {
            "numpy": lambda: model(X).numpy() - 1,
            "view": lambda: model(X) + view - TARGETS,
        }.get(obstacle, residuals(model))
        opt = build(model.parameters(), "exponential", vectorize=vectorize)
        for _ in range(2):
            opt.step(closure)
        return model

    with pytest.warns(EvaluationWarning, match="members run in a loop") as caught:
        model = run(True)
    assert len(caught) == 1
    assert not changed(model, values(run(False)))


def test_a_spread_for_each_entry_outlasts_freezing():
    a, b = nn.Parameter(torch.ones(1)), nn.Parameter(torch.ones(2))
    opt = build([a, b], "posterior", spread=[1.0, 1e-3, 1e-2], lr=0.0)
    a.requires_grad_(False)
    opt.step(lambda: b)
    assert opt.ensemble.std(0, correction=0).tolist() == pytest.approx([1e-3, 1e-2], rel=1e-3)


@some_methods
@pytest.mark.parametrize("scalar", [False, True])
def test_a_batch_of_another_size_of_loss_is_no_outlier(method, scalar):
    model = network()
    opt = build(model.parameters(), method)
    for scale in (1, 1, 1e8):
        r = lambda scale=scale: model(X) - scale * TARGETS  # noqa: E731
        opt.step((lambda r=r: r().square().mean()) if scalar else r)
    assert opt.failures == 0
