"""The process pool behind ``workers`` and ``timeout``.

A loky executor breaks for good when one of its processes dies. So each worker is an executor
of one process, which can be killed and replaced alone, and a thread waits for each.
"""

import io
import marshal
import os
import pickle
import time
import traceback
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ThreadPoolExecutor,
    as_completed,
    wait,
)
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from queue import LifoQueue
from types import CodeType
from typing import Any

import cloudpickle
import loky
import psutil
import torch
from torch import Tensor

from torch_eki._evaluation import worker
from torch_eki._evaluation.executor import Outcome, Outcomes, timed_out
from torch_eki._evaluation.member import Failure, Forward

cloudpickle.register_pickle_by_value(worker)

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Pool:
    """Up to ``size`` processes, each started when it is first needed.

    They end with ``close``, with this object, or with this process, however that ends.
    """

    def __init__(self, size: int, timeout: float | None) -> None:
        self._size, self._timeout = size, timeout
        self._workers = [_Worker(size) for _ in range(size)]
        self._idle: LifoQueue[_Worker] = LifoQueue()
        for each in self._workers:
            self._idle.put(each)
        weakref.finalize(self, _stop_all, self._workers, wait=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self._size, self._timeout)

    def run(self, forward: Forward, points: Tensor, rows: list[int]) -> Outcomes:
        """Each row's outcome, as the runs end. Closing this kills those that have not."""
        # Pickled for each round, since the user may change the model between steps.
        job = _Job(forward, _pickled(forward.function), self._timeout)
        threads = ThreadPoolExecutor(self._size, "torch-eki")
        try:
            futures = [threads.submit(self._run_one, job, points, row) for row in rows]
            for future in as_completed(futures):
                yield future.result()
        finally:
            job.abandoned.set_result(None)
            threads.shutdown(cancel_futures=True)

    def close(self) -> None:
        """End all processes. A later run would start new ones."""
        _stop_all(self._workers)

    def _run_one(self, job: "_Job", points: Tensor, row: int) -> Outcome:
        chosen = self._idle.get()
        try:
            return row, *chosen.run(job, points[row].clone())
        finally:
            self._idle.put(chosen)


@dataclass(frozen=True)
class _Job:
    """What the runs of one round share."""

    forward: Forward
    model: bytes
    timeout: float | None
    abandoned: Future[None] = field(default_factory=Future)


class _Lost(Exception):
    """A run hung, or took its process down."""


class _WorkerTraceback(Exception):
    """Where in the worker the model raised."""


class _Worker:
    """One process, used by one thread at a time."""

    def __init__(self, pool_size: int) -> None:
        self._pool_size = pool_size
        self._executor: Any = None
        self._process: psutil.Process | None = None
        self._model: bytes | None = None

    def run(self, job: _Job, point: Tensor) -> tuple[Tensor | Failure, float]:
        """The result of one run, and its seconds."""
        with _explaining_the_start():
            self._prepare(job)
        began = time.perf_counter()
        # Only the user's function runs in the worker. Its input and output are converted here.
        result = replace(job.forward, function=lambda x: self._call(job, x))(point)
        seconds = time.perf_counter() - began
        if isinstance(result, Failure) and isinstance(result.error, _Lost):
            self.stop()
            result = Failure(str(result.error))
        elif isinstance(result, Failure):
            result = _as_in_the_worker(result)
        return result, seconds

    def stop(self, wait: bool = True) -> None:
        """Kill the process and all that it has started."""
        executor, process = self._executor, self._process
        self._executor = self._process = self._model = None
        if executor is not None:
            executor.shutdown(wait=wait, kill_workers=True)
        # If the number is in use now, it is by a stranger.
        if wait and process is not None and not psutil.pid_exists(process.pid):
            worker.kill_group(process.pid)

    def _prepare(self, job: _Job) -> None:
        if self._executor is not None:
            with suppress(_Lost):  # It has died while it was idle.
                return self._load(job)
            self.stop()
        self._executor = loky.ProcessPoolExecutor(
            1,
            context=loky.backend.get_context("loky"),
            initializer=worker.begin,
            initargs=(os.getpid(), worker.__file__),
            env=_environment(self._pool_size),
        )
        try:
            self._process = psutil.Process(self._ask(job, None, os.getpid))
            self._load(job)
        except BaseException:
            self.stop()
            raise

    def _load(self, job: _Job) -> None:
        model = None if job.model == self._model else job.model
        dtype = str(torch.get_default_dtype()).removeprefix("torch.")
        self._ask(job, None, worker.prepare, model, not job.forward.form.numpy, dtype)
        self._model = job.model

    def _call(self, job: _Job, argument: Any) -> Any:
        # As bytes, or torch would move each tensor into shared memory.
        pickled, trace = self._ask(job, job.timeout, worker.run, cloudpickle.dumps(argument))
        if trace is not None:
            raise pickle.loads(pickled) from _WorkerTraceback(f"\n{trace}")
        return pickle.loads(pickled)

    def _ask(
        self, job: _Job, timeout: float | None, function: Callable[..., Any], *arguments: Any
    ) -> Any:
        try:
            future = self._executor.submit(function, *arguments)
            wait([future, job.abandoned], timeout, FIRST_COMPLETED)
            if future.done():
                return future.result()
        except BrokenExecutor as error:
            codes = [line for line in str(error).splitlines() if "exit codes" in line]
            raise _Lost(" ".join(["the run killed its process.", *codes])) from error
        if job.abandoned.done():
            self.stop()
            raise CancelledError
        raise _Lost(timed_out(timeout).traceback)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the file names of functions, which cloudpickle drops, for their tracebacks."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value, 2),)  # Version 2 is repeatable.
        return super().reducer_override(value)


def _as_in_the_worker(failure: Failure) -> Failure:
    """With the worker's traceback in place of the path by which the exception came back."""
    error = failure.error
    if error is None or not isinstance(error.__cause__, _WorkerTraceback):
        return failure
    advice = failure.traceback.removeprefix("".join(traceback.format_exception(error)))
    return replace(failure, traceback=str(error.__cause__).lstrip() + advice)


def _stop_all(workers: list[_Worker], wait: bool = True) -> None:
    for each in workers:
        each.stop(wait)


def _environment(size: int) -> dict[str, str]:
    """Share the cores among the workers, unless the user has set a limit."""
    # loky would otherwise restart a worker whose memory grows, and so lose its model.
    environment = {"LOKY_MAX_MEMORY_LEAK_SIZE": str(2**62)}
    if size > 1 and not any(name in os.environ for name in _THREAD_LIMITS):
        environment |= dict.fromkeys(_THREAD_LIMITS, str(max(loky.cpu_count() // size, 1)))
    return environment


def _pickled(function: Callable[[Any], Any]) -> bytes:
    try:
        _Pickler(buffer := io.BytesIO()).dump(function)
        return buffer.getvalue()
    except Exception as error:
        raise TypeError(
            "With workers or timeout the model runs in other processes, but it cannot be "
            f"pickled: {error}. Open files, locks and connections inside the model, or pass "
            "executor=ThreadPoolExecutor(k) to run it in threads."
        ) from error


@contextmanager
def _explaining_the_start() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = "its process died" if isinstance(error, _Lost) else repr(error)
        raise RuntimeError(
            f"A worker could not start or load the model: {cause}. This is not counted as a "
            "failed run. The modules that the model uses must be importable in a new "
            "process; if they are not, pass executor=ThreadPoolExecutor(k)."
        ) from error
