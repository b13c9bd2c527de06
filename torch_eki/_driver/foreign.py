"""Keywords of other fitting libraries, and how to say the same here."""

_START = "Pass the start as x0."
_BUDGET = "Pass the budget of model runs as max_evaluations."
_ARGUMENTS = "Bind further arguments yourself, as in functools.partial(model, t=t)."
_DERIVATIVES = "No derivative is needed: leave it out."
_TOLERANCE = "Pass tol, the gain in the loss that is not worth more runs."
_SCALE = "Pass each parameter's scale as spread, or use log_scale."
_WIDTH = "Pass the first width of the search as spread."
_MEMBERS = "Pass the number of members as ensemble_size."
_ROBUST = (
    "For a robust fit pass a likelihood with heavy tails, as in "
    "likelihood=lambda mean: torch.distributions.StudentT(4.0, mean, 0.1)."
)

_GROUPS = {
    "p0 params guess initial_guess init start": _START,
    "sigma yerr": "Pass deviations of the data as noise_std, or a matrix as noise_cov. The "
    "first width of a search is spread.",
    "weights": "Pass noise_std=1 / weights.",
    "absolute_sigma scale_covar": "noise_std is always absolute. Without it, std is scaled "
    "by the residuals.",
    "covariance": "Pass the covariance of the data's noise as noise_cov.",
    "args kwargs kws fcn_args fcn_kws xdata": _ARGUMENTS,
    "ydata data": "Pass the data as observations, the second argument.",
    "max_nfev maxfev maxfun maxfevals maxiter max_iter maxeval budget": _BUDGET,
    "loss f_scale reduce_fcn": _ROBUST,
    "jac hess Dfun diff_step epsfcn jac_sparsity": _DERIVATIVES,
    "ftol xtol gtol tolfun tolx": _TOLERANCE,
    "x_scale diag": _SCALE,
    "sigma0": _WIDTH,
    "popsize": _MEMBERS,
    "nan_policy check_finite": "NaN in observations always marks a missing datum.",
    "verbose disp": "Pass progress=True, or a callback.",
    "n_jobs processes": "Pass the number of runs at once as workers.",
    "random_state rng": "Pass an integer as seed.",
    "vectorized": "Pass batched=True for a model that takes many points in one call.",
    "iter_cb": "Pass it as callback.",
    "lb ub lower upper": "Pass bounds=(lows, highs).",
    "constraints": "Only bounds are offered. Build any other constraint into the model.",
    "options": "Pass each option as a keyword of its own.",
    "full_output": "The result always holds everything.",
}
ADVICE = {name: advice for names, advice in _GROUPS.items() for name in names.split()}
