"""Members on a ``concurrent.futures.Executor``, by ``submit`` and ``Future`` alone."""

import uuid
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from typing import Any

import torch
from torch import Tensor

from torch_eki._evaluation.member import Failure, Forward


def run_on(
    executor: Executor, forward: Forward, points: Tensor, rows: list[int]
) -> Generator[tuple[int, Tensor | Failure], None, None]:
    """Each row with its result, as they end. Closing this cancels those still waiting."""
    futures: dict[Future[Any], int] = {}
    try:
        for row in rows:
            # A NumPy copy: a view would pickle the whole ensemble, and a tensor would
            # share its memory. The token keeps Dask from merging equal calls.
            point = points[row].cpu().numpy().copy()
            arguments = (point, points.device, torch.get_default_dtype(), uuid.uuid4().hex)
            futures[executor.submit(_run_member, forward, *arguments)] = row
        broken: Exception | None = None
        for future in as_completed(futures):
            try:
                result = _result(future)
            except Exception as error:
                # Collect the others first: their runs have been paid for.
                broken = broken or error
            else:
                yield futures[future], result
        if broken is not None:
            raise broken
    except Exception as error:
        error.add_note(
            "This came from the executor, and is not counted as a failed run of the model. "
            "If the pool is broken or shut down, make a new one and go on. If the model "
            "could not be pickled, define it at the top level of a module."
        )
        raise
    finally:
        for future in futures:
            future.cancel()


def _result(future: Future[Any]) -> Tensor | Failure:
    try:
        result = future.result()
    except CancelledError as error:
        raise BrokenExecutor("The executor cancelled a run of the model.") from error
    except Exception as error:
        # Dask gives up a task that has killed several workers; its pool lives on.
        if type(error).__name__ == "KilledWorker":
            return Failure(f"the run killed its worker: {error}", error=error)
        raise
    if isinstance(result, Failure):
        return result
    values, dtype = result
    return torch.tensor(values, dtype=dtype)


def _run_member(
    forward: Forward, point: Any, device: torch.device, dtype: torch.dtype, token: str
) -> Any:
    # Workers inherit neither the default dtype nor no_grad.
    if torch.get_default_dtype() != dtype:
        torch.set_default_dtype(dtype)
    with torch.no_grad():
        result = forward(torch.tensor(point, device=device))
    if isinstance(result, Failure):
        return result
    return result.to("cpu", torch.float64, copy=True).numpy(), result.dtype
