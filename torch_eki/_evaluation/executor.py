"""Runs on the user's executor, by ``submit`` and what it returns alone."""

import contextvars
import ctypes
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_eki._evaluation.member import Failure, Forward

# A row, its result, and the seconds that the run took once it had begun.
Outcome = tuple[int, Tensor | Failure, float]
Outcomes = Generator[Outcome, None, None]

# Seconds that a worker may take to start and to report, beyond the time of its run.
_GRACE = 60.0


class Dispatcher(Protocol):
    """A way to run the rows of a round somewhere else."""

    def run(self, forward: Forward, points: Tensor, rows: list[int]) -> Outcomes:
        """Each row's outcome, as the runs end. Closing this gives up the others."""


@dataclass(frozen=True)
class OnExecutor:
    """At most ``workers`` runs at once on an executor that is not ours to shut down.

    Only the worker knows when a run leaves the queue, so it is the worker that keeps the
    ``timeout``.
    """

    executor: Executor
    workers: int | None = None
    timeout: float | None = None

    def run(self, forward: Forward, points: Tensor, rows: list[int]) -> Outcomes:
        """Each row's outcome, as the runs end. Closing this cancels those still waiting."""
        waiting = deque(rows)
        pending: dict[Future[Any], tuple[int, Any]] = {}
        broken: Exception | None = None
        try:
            while pending or (waiting and broken is None):
                try:
                    while waiting and not broken and len(pending) < (self.workers or len(rows)):
                        job = self._submit(forward, points[waiting[0]])
                        pending[_as_future(job)] = (waiting.popleft(), job)
                except Exception as error:
                    broken = error
                for future in self._ended(list(pending)):
                    row, job = pending.pop(future)
                    try:
                        yield row, *self._result(future, job)
                    except Exception as error:
                        # Collect the others first: their runs have been paid for.
                        broken = broken or error
        finally:
            for _, job in pending.values():
                _cancel(job)
        if broken is not None:
            broken.add_note(
                "This came from the executor, and is not counted as a failed run of the model. "
                "If the pool is broken or shut down, make a new one and go on. If the model "
                "could not be pickled, define it at the top level of a module. With workers=k "
                "and no executor, lambdas work, and a process that dies is replaced."
            )
            raise broken

    def _submit(self, forward: Forward, point: Tensor) -> Any:
        # A NumPy copy: a view would pickle the whole ensemble, and a tensor would share its
        # memory. The token keeps Dask from merging equal calls.
        arguments = (point.cpu().numpy().copy(), point.device, torch.get_default_dtype())
        token = uuid.uuid4().hex
        return self.executor.submit(_run_member, forward, *arguments, self.timeout, token)

    def _ended(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        """Those that end next, or else those whose worker is too stuck to keep the time."""
        patience = None if self.timeout is None else 2 * self.timeout + _GRACE
        while futures:
            running = [future for future in futures if future.running()]
            done = wait(futures, patience, FIRST_COMPLETED).done
            if ended := [future for future in futures if future in done] or running:
                return ended
        return []

    def _result(self, future: Future[Any], job: Any) -> tuple[Tensor | Failure, float]:
        if not future.done():
            _cancel(job)
            return timed_out(self.timeout), self.timeout or 0.0
        try:
            result, seconds = future.result()
        except CancelledError as error:
            raise BrokenExecutor("The executor cancelled a run of the model.") from error
        except Exception as error:
            # Dask gives up a task that has killed several workers; its pool lives on.
            if type(error).__name__ == "KilledWorker":
                return Failure(f"the run killed its worker: {error}", error=error), float("nan")
            raise
        if isinstance(result, Failure):
            return result, seconds
        values, dtype = result
        return torch.tensor(values, dtype=dtype), seconds


def timed_out(timeout: float | None) -> Failure:
    """The failure of a run that took too long."""
    return Failure(f"the run timed out: it took longer than timeout={timeout:g} seconds.")


def _as_future(job: Any) -> Future[Any]:
    """Jobs such as submitit's have ``result``, but cannot be waited for together."""
    if isinstance(job, Future):
        return job
    if not callable(getattr(job, "result", None)):
        raise TypeError(
            "executor.submit must return a Future, or a job with a result() method; got "
            f"{type(job).__name__}."
        )
    return _in_thread(job.result)[0]


def _cancel(job: Any) -> None:
    with suppress(Exception):
        job.cancel()


def _in_thread(function: Callable[[], Any]) -> tuple[Future[Any], threading.Thread]:
    """Call it in a daemon thread, which cannot keep the process from ending."""
    future: Future[Any] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            if not future.done():
                future.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(call,), daemon=True)
    thread.start()
    return future, thread


def _run_member(
    forward: Forward,
    point: Any,
    device: torch.device,
    dtype: torch.dtype,
    timeout: float | None,
    token: str,
) -> tuple[Any, float]:
    # Workers inherit neither the default dtype nor no_grad.
    if torch.get_default_dtype() != dtype:
        torch.set_default_dtype(dtype)
    call = partial(_call, forward, torch.tensor(point, device=device))
    began = time.perf_counter()
    result = call() if timeout is None else _within(timeout, call)
    return result, time.perf_counter() - began


def _call(forward: Forward, point: Tensor) -> Any:
    with torch.no_grad():
        result = forward(point)
    if isinstance(result, Failure):
        return result
    return result.to("cpu", torch.float64, copy=True).numpy(), result.dtype


def _within(timeout: float, call: Callable[[], Any]) -> Any:
    """Leave a late run behind, so that the worker is free for the next."""
    future, thread = _in_thread(call)
    if wait([future], timeout).done:
        return future.result()
    # The thread ends as soon as it runs Python code. Nothing can stop it in compiled code.
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
    return timed_out(timeout)
