"""Settings for the tests, and the names that docstring examples take for granted."""

import gc
import os
import sys

# Tests spend their time compiling, not running, and two workers share the cores.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
QUICK_GRAPHS = "gcc__cxxflags=-O0 -g0 -pipe,traceback__limit=0,"
os.environ["PYTENSOR_FLAGS"] = QUICK_GRAPHS + os.environ.get("PYTENSOR_FLAGS", "")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Tests start a dozen interpreters. Without bytecode, each would compile PyMC's source anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# Compilers create millions of lasting objects, which the collector would scan again and again.
gc.set_threshold(50_000, 20, 20)

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, settings

import pymc_retel as pr

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(np=np, pm=pm, pr=pr, pt=pt)


def pytest_runtest_setup(item):
    """Skip what needs the paper's data when it is not at hand, except in CI."""
    needs_data = item.get_closest_marker("data") or item.name.startswith("pymc_retel.datasets.")
    if needs_data and not os.environ.get("PYMC_RETEL_DATA"):
        reason = "needs the paper's data in the folder that PYMC_RETEL_DATA names"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
