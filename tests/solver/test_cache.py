"""Numba's cache of the kernels is never trusted when damaged."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pymc_retel as pr

PACKAGE = Path(pr.__file__).parent


def run(code, folder, **variables):
    result = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    return result.stdout + result.stderr


def alone(folder):
    """Copy the solver as a package of its own, which imports in a fraction of PyMC's time."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(PACKAGE / "solver", folder / "alone" / "solver", ignore=ignore)
    shutil.copy(PACKAGE / "_runtime.py", folder / "alone")


SMALL = """
import numba, small
from alone.solver.compiler import compile_entry
print(compile_entry(small.double, (numba.float64,), "digest").entry_point(21.0))
"""


def test_a_damaged_file_is_compiled_again(tmp_path):
    alone(tmp_path)
    (tmp_path / "small.py").write_text("def double(x):\n    return 2 * x\n")
    assert run(SMALL, tmp_path) == "42.0\n"
    for suffix in "nbc", "nbi":
        (file,) = tmp_path.glob(f"__pycache__/*.{suffix}")
        file.write_bytes(file.read_bytes()[:50])
        assert run(SMALL, tmp_path) == "42.0\n"
    assert "Unset that environment variable" in run(SMALL, tmp_path, NUMBA_DISABLE_JIT="1")
