"""Regularized exponentially tilted empirical likelihood, and its relatives, for PyMC."""

from importlib.metadata import version

from . import _pickles, auxiliary, datasets, design, moments
from .comparison.bayes_factor import BayesFactor, bayes_factor
from .comparison.cross_validation import compare, plot_comparison
from .data.checks import DiagnosticWarning
from .estimation.bootstrap import bootstrap_scale
from .estimation.eel import eel
from .estimation.estimate import estimate
from .estimation.results import Estimate
from .formula.model import Model
from .likelihoods.empirical import AEL, BAEL, EL
from .likelihoods.retel import RETEL
from .likelihoods.tilted import AETEL, ETEL, WETEL, normal_quantiles
from .plots import plot_log_ratio, plot_weights
from .posterior.diagnostics.diagnose import diagnose
from .posterior.diagnostics.report import Report
from .posterior.geometry.starts import find_start
from .posterior.plan import Plan
from .posterior.sampling import sample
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
    "BayesFactor",
    "ConvergenceWarning",
    "DiagnosticWarning",
    "Estimate",
    "Model",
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
    "sample",
]


_pickles.register_old_homes()
