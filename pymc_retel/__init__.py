"""Regularized exponentially tilted empirical likelihood, and its relatives, for PyMC."""

from importlib.metadata import version

from . import auxiliary, datasets, moments
from .analysis.bootstrap import bootstrap_scale
from .analysis.diagnostics import diagnose
from .analysis.eel import eel
from .analysis.frequentist import Estimate, estimate
from .analysis.plots import plot_log_ratio, plot_weights
from .analysis.report import DiagnosticWarning, Report
from .analysis.starts import find_start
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
