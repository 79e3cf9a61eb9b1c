"""Run simulation studies: ``python -m benchmarks.studies [study ...]``."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from joblib import parallel_config

from . import (
    defaults,
    handwritten,
    hierarchy,
    mixed,
    moment_tests,
    observed,
    paper_bayes,
    paper_regions,
    populations,
    poverty,
    surveys,
)
from .runner import Runner

STUDIES = {
    study.__name__: study
    for study in (
        *(paper_bayes.uniformity, paper_bayes.intervals, paper_bayes.information),
        *(paper_regions.mean_regions, paper_regions.regression_regions),
        *(defaults.default_intervals, defaults.default_regions, defaults.bootstrap_regions),
        *(populations.populations, populations.priors_and_likelihoods),
        *(surveys.informative, surveys.estimated_errors, surveys.maps_and_series),
        *(poverty.indicators, poverty.indicators_by_design),
        moment_tests.moment_tests,
        observed.robust_models,
        *(mixed.counts, mixed.slopes, hierarchy.hierarchy),
        *(handwritten.hand_written, handwritten.shared_conditions),
    )
}


def main(arguments: list[str] | None = None) -> None:
    """Print each study's table, and save it with any plot."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; default: all")
    parser.add_argument("--quick", action="store_true", help="only check that the studies run")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; default: one per core")
    parser.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler's cluster")
    parser.add_argument("--output", type=Path, default=Path("results"), help="default: results")
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")

    options.output.mkdir(parents=True, exist_ok=True)
    run = Runner(options.seed, options.jobs, options.quick)
    with ExitStack() as stack:
        if options.dask:
            from distributed import Client

            stack.enter_context(Client(options.dask))
            stack.enter_context(parallel_config("dask"))
        for name in options.studies or STUDIES:
            text = STUDIES[name](run, options.output)
            (options.output / f"{name}.md").write_text(text + "\n", encoding="utf-8")
            print(f"\n## {name}\n\n{text}", flush=True)


if __name__ == "__main__":
    main()
