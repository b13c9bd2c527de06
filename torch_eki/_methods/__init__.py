"""The methods. A new one is a file here, and a line in this table."""

from torch_eki._methods import (
    auto,
    euler,
    evolution,
    exponential,
    gauss_newton,
    multistart,
    ode,
    posterior,
    stochastic,
    subspace,
)
from torch_eki._methods.auto.closures import on_fixed_data
from torch_eki._methods.gauss_newton import modes
from torch_eki._methods.protocol import Method

METHODS: dict[str, Method] = {
    "auto": auto.METHOD,
    "gauss-newton": on_fixed_data(multistart.over_box(modes.before(gauss_newton.METHOD))),
    "subspace": multistart.over_box(subspace.METHOD),
    "evolution": multistart.over_box(evolution.METHOD),
    "exponential": exponential.METHOD,
    "euler": euler.METHOD,
    "stochastic": stochastic.METHOD,
    "posterior": posterior.method(auto.METHOD),
    **ode.METHODS,
}
