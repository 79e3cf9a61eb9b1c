"""Regularized exponentially tilted empirical likelihood, and its relatives, for PyMC."""

from importlib.metadata import version

from . import auxiliary
from .likelihoods.empirical import AEL, BAEL, EL
from .likelihoods.tilted import AETEL, ETEL, RETEL, WETEL, normal_quantiles
from .solver.solution import ConvergenceWarning, Solution
from .solver.status import Status

__version__ = version("pymc-retel")

__all__ = [
    "AEL",
    "AETEL",
    "BAEL",
    "EL",
    "ETEL",
    "RETEL",
    "WETEL",
    "ConvergenceWarning",
    "Solution",
    "Status",
    "auxiliary",
    "normal_quantiles",
]
