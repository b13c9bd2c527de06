"""Gauss-Newton steps in a few random directions, drawn afresh at each step."""

from torch_eki._methods.protocol import Method
from torch_eki._methods.subspace.state import default_size, start

__all__ = ["METHOD", "default_size", "start"]

METHOD = Method(start, default_size)
