"""Members as wide as the posterior exp(−Φ), which they approximate by a Gaussian.

``update`` is the Kalman update that every part uses. ``iteration`` repeats it until
``stopping`` ends it, and ``search`` finds the minimum first. ``wide_start`` applies the
update to draws from the prior. Where ``roughness`` finds the model noisy, ``averaging``
ends the run.
"""

from dataclasses import replace

import torch

from torch_eki._methods.gauss_newton import modes
from torch_eki._methods.posterior.iteration import NEEDS_CURVATURE, Posterior
from torch_eki._methods.posterior.sample import posterior_size
from torch_eki._methods.posterior.search import PosteriorSearch
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start


def default_size(n: int, problem: Problem) -> int:
    """J."""
    return posterior_size(n)


def method(search: Method) -> Method:
    """The row of the table of methods, given the method that finds the minimum."""

    def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
        if problem.kind == "scalar":
            raise ValueError(NEEDS_CURVATURE)
        n = len(start.centre)
        if start.ensemble is not None or problem.outputs is None or start.size <= n:
            return Posterior.around(start, problem, generator)
        problem = replace(problem, noise_given=True)
        first = replace(start, size=min(start.size, search.default_size(n, problem)))
        return PosteriorSearch(search.start(first, problem, generator), start.size)

    # With more unknowns than members, the posterior is the Gaussian at the minimum.
    own = Method(start, default_size, frozenset({"tol"}), bayesian=True)
    return modes.before(own, search.start)
