"""Regularized exponentially tilted empirical likelihood, and its relatives, for PyMC."""

from importlib.metadata import version

from . import auxiliary, datasets, moments
from .estimation.bootstrap import bootstrap_scale
from .estimation.eel import eel
from .estimation.estimate import Estimate, estimate
from .likelihoods.empirical import AEL, BAEL, EL
from .likelihoods.tilted import AETEL, ETEL, RETEL, WETEL, normal_quantiles
from .plots import plot_log_ratio, plot_weights
from .posterior.diagnostics import diagnose
from .posterior.report import DiagnosticWarning, Report
from .posterior.starts import find_start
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
    "DiagnosticWarning",
    "Estimate",
    "Report",
    "Solution",
    "Status",
    "auxiliary",
    "bootstrap_scale",
    "datasets",
    "diagnose",
    "eel",
    "estimate",
    "find_start",
    "moments",
    "normal_quantiles",
    "plot_log_ratio",
    "plot_weights",
]
