"""Threads, processes and Dask give the serial result."""

import copy
import itertools
import logging
import multiprocessing
import pickle
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from loky import get_reusable_executor

from tests import workers
from tests.base_problem import METHODS, curved, fingerprint, fit, optimizer, tensor
from torch_eki import EvaluationError
from torch_eki._evaluation.executor import OnExecutor
from torch_eki._evaluation.member import Forward
from torch_eki._problem.form import Form

# Dask's own shutdown leaves sockets and files for the garbage collector.
pytestmark = [
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]


def process_pool():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture(scope="module", params=["threads", "processes", "loky", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
        return
    make = {
        "threads": ThreadPoolExecutor,
        "processes": process_pool,
        "loky": get_reusable_executor,
    }
    with make[request.param]() as pool:
        yield pool


@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_the_serial_one_with_failures_too(executor, method):
    options = {"forward": workers.fails_on_the_left, "max_evaluations": 60, "spread": 1.0}
    serial, parallel = fit(method, **options), fit(method, executor=executor, **options)
    assert parallel.x.tolist() == serial.x.tolist()
    assert parallel.history == serial.history


def test_workers_get_tensors_without_a_graph(executor):
    options = {"forward": workers.in_torch, "x0": tensor([0, 0]), "max_evaluations": 20}
    assert fit(executor=executor, **options).x.equal(fit(**options).x)


def test_the_traceback_of_a_worker_reaches_the_user(executor):
    with pytest.raises(EvaluationError, match=r"(?s)fails_on_the_left.*negative \(3\)"):
        fit(forward=workers.fails_on_the_left, x0=[-100.0, 0], executor=executor)


def test_dask_does_not_merge_equal_calls(client):
    forward = Forward(workers.noisy, Form(numpy=True), torch.float64)
    points = torch.zeros(2, 2, dtype=torch.float64)
    ended = OnExecutor(client.get_executor()).run(forward, points, [0, 1])
    first, second = (result for _, result, _ in ended)
    assert not first.equal(second)


def test_a_run_on_dask_survives_the_death_of_a_worker(client, tmp_path):
    marker = tmp_path / "died"
    result = fit(forward=partial(workers.dies_once, str(marker)), executor=client)
    assert marker.exists()
    np.testing.assert_array_equal(result.x, fit(forward=curved).x)


def test_a_broken_pool_is_not_a_failed_member():
    with process_pool() as pool:
        opt, _ = optimizer(forward=workers.dies, executor=pool)
        state = fingerprint(opt)
        with pytest.raises(BrokenExecutor, match="not counted as a failed run"):
            opt.step()
    assert fingerprint(opt) == state


def test_a_pool_that_is_shut_down_says_so():
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(RuntimeError, match="came from the executor") as caught:
        fit(executor=pool)
    assert not isinstance(caught.value, EvaluationError)


def test_the_members_of_a_round_run_at_the_same_time():
    everyone = threading.Barrier(5, timeout=20)

    def waits(u):
        everyone.wait()
        return curved(u)

    with ThreadPoolExecutor(5) as pool:
        opt, _ = optimizer("exponential", forward=waits, ensemble_size=4, executor=pool)
        opt.step()
    assert (opt.evaluations, opt.failures) == (5, 0)


def test_a_copy_shares_the_executor_and_a_pickle_warns_that_it_cannot():
    with ThreadPoolExecutor(2) as pool:
        opt, _ = optimizer(executor=pool)
        with pytest.warns(UserWarning, match="executor cannot be pickled"):
            restored = pickle.loads(pickle.dumps(opt))
        assert copy.deepcopy(opt).step() == restored.step() == opt.step()


def test_a_hung_run_fails_and_time_in_the_queue_does_not_count(executor):
    forward = Forward(workers.hangs_at_zero, Form(numpy=True), torch.float64)
    points = torch.arange(10, dtype=torch.float64)[:, None]
    ended = OnExecutor(executor, timeout=1).run(forward, points, list(range(10)))
    results = {row: result for row, result, _ in ended}
    assert "timed out" in results.pop(0).traceback
    assert all(results[row].item() == row for row in range(1, 10))


def test_a_fit_stops_a_run_that_loops_in_a_thread():
    calls, ended = itertools.count(), threading.Event()

    def loops_once(u):
        if next(calls) == 2:
            try:
                while True:
                    time.sleep(0.01)
            finally:
                ended.set()
        return curved(u)

    with ThreadPoolExecutor(1) as pool:
        result = fit(forward=loops_once, executor=pool, timeout=0.5)
    assert result.failures == 1 and ended.wait(20)
    np.testing.assert_allclose(result.x, fit(forward=curved).x, rtol=1e-6)


def test_a_worker_that_cannot_keep_the_time_is_given_up(monkeypatch):
    class Stuck:
        def submit(self, *arguments):
            future = Future()
            future.set_running_or_notify_cancel()
            return future

    monkeypatch.setattr("torch_eki._evaluation.executor._GRACE", 0.0)
    with pytest.raises(EvaluationError, match="timed out"):
        fit(executor=Stuck(), timeout=0.01)


@pytest.mark.parametrize("limit", [1, 2])
def test_workers_limits_the_runs_on_an_executor(limit):
    running, seen = [], []

    def counts(u):
        running.append(None)
        time.sleep(0.02)
        seen.append(len(running))
        running.pop()
        return curved(u)

    with ThreadPoolExecutor(5) as pool:
        fit(forward=counts, executor=pool, workers=limit, max_evaluations=12)
    assert max(seen) == limit


def test_jobs_that_are_not_futures_work_as_submitits_do():
    class Cluster:
        def submit(self, function, *arguments):
            return SimpleNamespace(result=partial(function, *arguments))

    assert fit(executor=Cluster()).history == fit().history


def test_an_executor_that_returns_no_job_is_refused_at_its_first_run():
    submitted = []
    with pytest.raises(TypeError, match=r"submit must return a Future"):
        fit(executor=SimpleNamespace(submit=lambda *arguments: submitted.append(arguments)))
    assert len(submitted) == 1
