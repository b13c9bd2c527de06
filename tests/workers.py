"""Models at the top level of a module, for other processes to run."""

import os
import time
from pathlib import Path

import numpy as np
import torch

from tests.base_problem import curved


def in_torch(u):
    weight = torch.ones(1, requires_grad=True)
    return (curved(u) * weight).numpy()  # Fails unless the worker is under no_grad.


class Unpicklable(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} ({code})")


def fails_on_the_left(u):
    if u[0] < -0.5:
        raise Unpicklable(3, "negative")
    return curved(u)


def dies(u):
    os._exit(1)


def dies_once(marker, u):
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return curved(u)
    os._exit(1)


def noisy(u):
    return u + np.random.default_rng().normal(size=2)


def hangs_at_zero(u):
    time.sleep(0.25 if u[0] else 3)
    return u
