"""Regularized exponentially tilted empirical likelihood, and its relatives, for PyMC."""

from importlib.metadata import version

from . import _pickles, auxiliary, datasets, design, moments
from .comparison.bayes_factor import BayesFactor, bayes_factor
from .comparison.cross_validation import compare, plot_comparison
from .data.checks import DiagnosticWarning
from .estimation.bootstrap import bootstrap_scale
from .estimation.eel import eel
from .estimation.estimate import Estimate, estimate
from .likelihoods.relatives import AEL, AETEL, BAEL, EL, ETEL, WETEL, normal_quantiles
from .likelihoods.retel import RETEL
from .mean.node import Observed
from .mean.robustify import robustify
from .model import Model
from .plots import plot_log_ratio, plot_weights
from .posterior.diagnose import diagnose
from .posterior.findings import Report
from .posterior.sampling import Plan, sample
from .posterior.starts import find_start
from .solver.problem import ConvergenceWarning, Solution, Status

__version__ = version("pymc-retel")

__all__ = [
    "AEL",
    "AETEL",
    "BAEL",
    "EL",
    "ETEL",
    "RETEL",
    "WETEL",
    "BayesFactor",
    "ConvergenceWarning",
    "DiagnosticWarning",
    "Estimate",
    "Model",
    "Observed",
    "Plan",
    "Report",
    "Solution",
    "Status",
    "auxiliary",
    "bayes_factor",
    "bootstrap_scale",
    "compare",
    "datasets",
    "design",
    "diagnose",
    "eel",
    "estimate",
    "find_start",
    "moments",
    "normal_quantiles",
    "plot_comparison",
    "plot_log_ratio",
    "plot_weights",
    "robustify",
    "sample",
]


_pickles.register_old_homes()
