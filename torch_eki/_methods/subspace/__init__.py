"""Gauss-Newton in random subspaces, on an ensemble's slopes.

A step draws ``directions`` at the ``iterate`` and runs the ``stencil`` of their ends, fits a
quadratic ``model`` in their span, and tries a trust-region ``step`` on the same data.
"""

from torch_eki._methods.protocol import Method
from torch_eki._methods.subspace.state import Subspace, default_size, start

__all__ = ["METHOD", "Subspace", "default_size", "start"]

METHOD = Method(start, default_size, frozenset({"tol"}))
