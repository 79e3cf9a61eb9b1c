"""Poverty indicators beside the `svy-sae` package, with a new process for each data set."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import stats

import pymc_retel as pr

from ..studies.poverty import by_area
from ..studies.surveys import POPULATIONS, draw_sample, population
from .processes import in_new_process, kilobytes
from .timing import Row, all_cores, at_most

DRAWS = 200
NAMES = "mean", "head_count", "gini"
Method = Callable[[pd.DataFrame, pd.DataFrame, float], np.ndarray]


def ours(sample: pd.DataFrame, census: pd.DataFrame, line: float) -> np.ndarray:
    """Return the (indicator, area) estimates."""
    model = pr.Model(f"ranks(y) ~ {' + '.join(sample.filter(like='x'))} + (1 | area)", sample)
    idata = model.fit(chains=2, cores=2, random_seed=0, progressbar=False)
    found = model.indicators(idata, census, by="area", line=line, draws=DRAWS)
    return np.array([found[name].median(["chain", "draw"]) for name in NAMES])


def theirs(sample: pd.DataFrame, census: pd.DataFrame, line: float) -> np.ndarray:
    """Return the same from Box-Cox's predictor, without the bootstrap that its errors need."""
    import polars as pl
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel

    wanted = [Indicator.MEAN, Indicator.POVERTY_HEADCOUNT, Indicator.GINI]
    result = UnitLevel(pl.from_pandas(sample)).ebp(
        y="y",
        x=list(sample.filter(like="x")),
        area="area",
        pop_data=pl.from_pandas(census.drop(columns="y")),
        transform_shift=0.0 if sample["y"].min() > 0 else 1 - sample["y"].min(),
        indicators=wanted,
        threshold=line,
        n_mc=DRAWS,
        n_reps=0,
        rstate=0,
    )
    table = pd.DataFrame([(x.area, x.indicator, x.pred) for x in result.prediction])
    return table.pivot(index=0, columns=1, values=2)[table[1].unique()].pipe(_in_order).to_numpy().T


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    names = [str(x).lower() for x in table.columns]
    return table.iloc[
        :, [next(k for k, x in enumerate(names) if key in x) for key in ("mean", "head", "gini")]
    ]


def _errors(method: Method, name: str) -> np.ndarray:
    """Return each indicator's mean squared error, over a few samples."""
    _quietly()
    census, rng = population(name), np.random.default_rng(0)
    line = 0.6 * census["y"].median()
    truth = by_area(census["y"].to_numpy()[None], census["area"].to_numpy(), line)[[0, 1, 5], 0]
    samples = (draw_sample(census, rng) for _ in range(3))
    return np.mean([(method(x, census, line) - truth) ** 2 for x in samples], axis=(0, 2))


def _timed(method: Method, rows: int) -> tuple[float, float]:
    """Return the seconds for a census in 500 areas, and the process's peak memory in GB."""
    _quietly()
    rng = np.random.default_rng(0)
    census = pd.DataFrame(rng.normal(size=(rows, 3))).add_prefix("x")
    census["area"] = np.arange(rows) % 500
    effects = rng.normal(0, 0.3, 500)[census["area"]]
    census["y"] = np.exp(census["x0"] / 2 + effects + rng.normal(0, 0.6, rows))
    start = time.perf_counter()
    method(census[:10_000], census, 0.6)
    return time.perf_counter() - start, kilobytes("VmHWM") / 1e6


def _quietly() -> None:
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")


def census() -> Iterator[Row]:
    """Time a fit and 200 simulated censuses, and compare errors on real populations."""
    with all_cores():
        in_new_process(_timed, theirs, 2_500_000)  # it fills its cache of compiled code
        (seconds, memory), (their_seconds, their_memory), (tenth, _) = (
            in_new_process(_timed, *x)
            for x in [(ours, 2_500_000), (theirs, 2_500_000), (ours, 250_000)]
        )
        errors = [[in_new_process(_errors, f, x) for f in (ours, theirs)] for x in POPULATIONS]
    work = f"A census of 2.5 million ({seconds:.0f} s)"
    yield at_most(work, f"svy-sae ({their_seconds:.0f} s)", seconds / their_seconds, 0.5)
    yield at_most(work, f"a tenth of it ({tenth:.1f} s)", seconds / tenth, 10)
    yield at_most("Its peak memory", f"svy-sae ({their_memory:.1f} GB)", memory, 2, " GB")
    ratios = stats.gmean([np.sqrt(own / other) for own, other in errors])
    for name, ratio in zip(NAMES, ratios, strict=True):
        yield at_most(f"RMSE of `{name}`", "svy-sae", ratio, 1)
