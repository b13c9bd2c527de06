"""The time of a step on the digits network, against its bare closure calls."""

from collections.abc import Callable

import torch
from torch.nn.functional import cross_entropy

from benchmarks.digits import Digits
from benchmarks.timing import Row, least_times
from torch_eki import TEKIOptimizer

STEPS = 10  # Timed together, because a step in five also checks the spread.


def _training(dtype: torch.dtype, vectorize: bool) -> tuple[Callable[[], None], TEKIOptimizer]:
    task = Digits.make(0, dtype)
    network, batches = task.network, task.batches()
    optimizer = TEKIOptimizer(
        network.parameters(), loss_fn=cross_entropy, vectorize=vectorize, seed=0
    )
    ready = [next(batches) for _ in range(STEPS)]

    def steps() -> None:
        for x, y in ready:
            optimizer.step(lambda x=x, y=y: (network(x), y))

    return steps, optimizer


def _rows(dtype: torch.dtype) -> list[Row]:
    (looped, optimizer), (vectorized, _) = (_training(dtype, False), _training(dtype, True))
    looped()
    before = optimizer.evaluations
    looped()
    calls, task = optimizer.evaluations - before, Digits.make(0, dtype)
    x, _ = next(task.batches())

    @torch.no_grad()
    def bare() -> None:
        for _ in range(calls):
            task.network(x)

    alone, loop, together = least_times([bare, looped, vectorized], repeats=20)
    case = f"a step on the digits network, {str(dtype).removeprefix('torch.')}"
    return [
        (f"{case}: time by loop over its bare closure calls", loop / alone, "at most 2"),
        (f"{case}: speed of vectorize=True over the loop", loop / together, "at least 2"),
    ]


def rows() -> list[Row]:
    """The case, the measured ratio and the target of each figure."""
    return _rows(torch.float64) + _rows(torch.float32)
