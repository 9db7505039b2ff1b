"""ALPDSN: a batched, differentiable semismooth Newton solver for convex imaging problems."""

from . import functions, linalg, operators
from .functions import check_prox
from .operators import check_adjoint
from .problems.complete import complete
from .problems.general import minimize, solve
from .problems.restore import restore
from .solvers.result import ConvergenceWarning, Result, Status

__version__ = "0.1.0"
