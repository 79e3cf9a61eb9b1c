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
print(compile_entry(small.double, numba.float64(numba.float64), "digest").entry_point(21.0))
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


LAZY = """
from concurrent.futures import ThreadPoolExecutor
import numba
from alone.solver.compiler import call_by_symbol, compile_entry

signature = numba.float64(numba.float64)
outcomes = [KeyboardInterrupt(), MemoryError("no room"), None]

def double(x):
    return 2 * x

def load():
    outcome = outcomes.pop(0)
    if outcome:
        raise outcome
    return compile_entry(double, signature, "digest")

call = call_by_symbol(load, signature, "double")
caller = numba.njit(lambda x: call((x,)) if x > 0 else x, nogil=True)
for x in -1.0, 1.0, 1.0:
    try:
        print(caller(x), len(outcomes))
    except BaseException as error:
        print(type(error).__name__)
with ThreadPoolExecutor(1) as thread:
    print(*thread.map(caller, [3.0, 4.0]))
"""


def test_a_kernel_is_compiled_when_it_is_first_reached_and_may_be_interrupted(tmp_path):
    alone(tmp_path)
    (tmp_path / "lazy.py").write_text(LAZY)
    printed = run("import runpy; runpy.run_path('lazy.py', run_name='__main__')", tmp_path)
    assert printed.startswith("-1.0 3\nKeyboardInterrupt\nRuntimeError\n6.0 8.0\n")
    assert "MemoryError: no room" in printed
