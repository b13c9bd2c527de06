"""The default method."""

from torch_eki._methods.auto import subspace
from torch_eki._methods.protocol import Method

METHOD = Method(subspace.start, subspace.default_size)
