"""What ``"auto"`` does with a scalar loss, from a closure or a black box."""

from torch_eki._methods.subspace import default_size, start

__all__ = ["default_size", "start"]
