"""Print the table of speed ratios: ``python -m benchmarks.speed [part ...]``."""

import argparse
import os
import sys

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}


def main() -> None:
    """Run the chosen parts, printing each row as it is measured."""
    os.environ.update(ONE_THREAD)  # before NumPy and JAX read it
    if hasattr(os, "sched_setaffinity"):  # XLA has threads that no flag turns off
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    import pymc as pm

    from . import census, cliffs, fits, income, kernels, observed, processes, regressions

    functions = (
        *(regressions.regressions, regressions.designs, regressions.counties, regressions.zeros),
        *(fits.bambi, fits.pooled, fits.million, fits.memory),
        *(cliffs.cliffs, cliffs.maps, census.census, observed.observed, observed.smooths),
        *(income.gradients, income.sampling),
        *(kernels.passes, kernels.rivals, kernels.groups, kernels.batch, kernels.cumulant),
        *(processes.compilation, processes.growth),
    )
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; the default is all")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")

    print(f"PyMC {pm.__version__}, Python {sys.version.split()[0]}\n")
    print("| Work | Beside | Measured | Target |\n|---|---|---|---|")
    for name in chosen:
        for *cells, met in parts[name]():
            print(f"| {' | '.join(cells)}{'' if met else ' (missed)'} |", flush=True)


if __name__ == "__main__":
    main()
