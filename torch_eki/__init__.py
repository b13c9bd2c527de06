"""Ensemble Kalman inversion as a PyTorch optimizer: least squares without derivatives."""

from torch_eki._basis_ensemble import basis_ensemble
from torch_eki._darcy import Darcy1D
from torch_eki._darcy2d import Darcy2D
from torch_eki._driver.format_1 import admit_pickles as _admit_pickles
from torch_eki._evaluation.errors import EvaluationError, EvaluationWarning
from torch_eki._minimize import minimize
from torch_eki._optimizer import TEKIOptimizer
from torch_eki._problem.laplacian import LaplacianPrior
from torch_eki._problem.matern import MaternPrior
from torch_eki._profile import profile
from torch_eki._results.result import Result
from torch_eki._solve import solve
from torch_eki._tridiagonal import solve_tridiagonal

_admit_pickles()

__version__ = "0.2.0"

__all__ = [
    "Darcy1D",
    "Darcy2D",
    "EvaluationError",
    "EvaluationWarning",
    "LaplacianPrior",
    "MaternPrior",
    "Result",
    "TEKIOptimizer",
    "basis_ensemble",
    "minimize",
    "profile",
    "solve",
    "solve_tridiagonal",
]
