"""Data-parallel training in two processes, over gloo on the loopback interface."""

import datetime
import os
import sys
import warnings

import pytest
import torch
from torch import distributed, nn
from torch.nn import functional as F

from torch_eki import TEKIOptimizer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It names Linux's loopback.")

X = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
# The ranks' data disagree, so that neither alone gives the fit of both.
Y = X @ torch.tensor([[1.0], [-2.0], [0.5], [3.0]]) + (torch.arange(64)[:, None] < 24)
ROWS = slice(0, 24), slice(24, 64)
FORMS = "residuals", "pair", "scalar"


def fitted(form, x, y):
    model = nn.parallel.DistributedDataParallel(nn.Linear(4, 1))
    loss_fn = F.mse_loss if form == "pair" else None
    optimizer = TEKIOptimizer(
        model.parameters(), loss_fn=loss_fn, process_group=distributed.group.WORLD
    )
    closure = {
        "residuals": lambda: model(x) - y,
        "pair": lambda: (model(x), y),
        "scalar": lambda: F.mse_loss(model(x), y),
    }[form]
    for _ in range(10):
        optimizer.step(closure)
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    patience = datetime.timedelta(seconds=120)
    distributed.init_process_group("gloo", f"file://{folder}/store", patience, 2, rank)
    x, y = X[ROWS[rank]], Y[ROWS[rank]]
    found = {form: fitted(form, x, y) for form in FORMS}

    model = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        TEKIOptimizer(model.parameters())
    found["warnings"] = [str(warning.message) for warning in caught]
    optimizer = TEKIOptimizer(model.parameters(), process_group=distributed.group.WORLD)
    try:
        optimizer.step(lambda: model(x) - y * (1 / rank))
    except (ZeroDivisionError, RuntimeError) as error:
        found["error"] = str(error)
    for _ in range(3):
        optimizer.step(lambda: model(x) - y)
    found["network"] = model.state_dict()
    optimizer.param_groups[0]["lr"] = 1 - rank / 2
    try:
        optimizer.step(lambda: model(x) - y)
    except RuntimeError as error:
        found["mismatch"] = str(error)
    torch.save(found, folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), 2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("form", FORMS)
def test_the_ranks_stay_equal_and_fit_both_batches(ranks, form):
    assert torch.equal(ranks[0][form], ranks[1][form])
    weights = torch.ones(64, 1)
    if form != "residuals":  # A mean of the ranks' means.
        weights[ROWS[0]], weights[ROWS[1]] = 24**-0.5, 40**-0.5
    best = torch.linalg.lstsq(weights * F.pad(X, (0, 1), value=1), weights * Y).solution
    torch.testing.assert_close(ranks[0][form], best[:, 0], rtol=0, atol=5e-3)


def test_buffers_stay_equal_too_and_without_ddp(ranks):
    torch.testing.assert_close(ranks[0]["network"], ranks[1]["network"], rtol=0, atol=0)
    assert ranks[0]["network"]["1.num_batches_tracked"] == 3


def test_without_the_group_there_is_a_warning(ranks):
    (message,) = ranks[0]["warnings"]
    assert "process_group" in message


def test_an_error_on_one_rank_is_raised_on_all(ranks):
    assert "division" in ranks[0]["error"]
    assert "raised on rank 0" in ranks[1]["error"]
    assert all("out of step" in rank["mismatch"] for rank in ranks)


def test_something_else_than_a_group_is_refused():
    with pytest.raises(TypeError, match="process_group must be"):
        TEKIOptimizer([torch.zeros(1)], process_group="world")
