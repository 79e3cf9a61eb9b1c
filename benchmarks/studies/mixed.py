"""The coverage of mixed models whose errors break the parametric assumptions."""

from pathlib import Path

import numpy as np
import pandas as pd

import pymc_retel as pr

from . import pooling
from .runner import Runner
from .tables import percent, table

GROUP = np.repeat(np.arange(30), np.geomspace(3, 30, 30).round().astype(int))


def count_coverage(rng: np.random.Generator, size: int, shape: float) -> np.ndarray:
    """Simulate negative binomial counts with exposures, and cover the groups' rates."""
    results = []
    for _ in range(size):
        rates = np.exp(rng.normal(1, 0.5, 30))
        exposure = rng.lognormal(0, 0.5, len(GROUP))
        y = rng.poisson(exposure * rates[GROUP] * rng.gamma(shape, 1 / shape, len(GROUP)))
        data = {"y": y, "exposure": exposure, "group": GROUP}
        model = pr.Model("y ~ offset(log(exposure)) + (1 | group)", data, family="poisson")
        areas = pd.DataFrame({"group": np.arange(30), "exposure": 1.0})
        rival = pooling.area_intervals(model, pooling.parametric(model), rng)
        found = pooling.ours(model, areas, rng), rival
        results.append([np.mean((low < rates) & (rates < high)) for _, low, high in found])
    return np.array(results)


def counts(run: Runner, folder: Path) -> str:
    """Compare pooled rates with the Poisson mixed model's, on overdispersed counts."""
    found = run(count_coverage, [(1.0,), (4.0,)], 100, block=20)
    rows = [[f"μ + μ²/{shape:g}", *map(percent, x.T)] for (shape,), x in found.items()]
    return table(["Variance", "Ours", "Poisson model"], rows)


def slope_coverage(rng: np.random.Generator, size: int) -> np.ndarray:
    """Simulate varying slopes with errors that differ by group and grow with x. Fit by NUTS."""
    results = []
    for _ in range(size):
        x, w = rng.normal(size=(2, len(GROUP)))
        effects = rng.multivariate_normal([1, 0.5], [[1, 0.2], [0.2, 0.25]], 30)
        sds = rng.lognormal(0, 0.4, 30)[GROUP] * (0.5 + abs(x)) * np.sqrt(0.5 + w**2 / 2)
        y = rng.normal(effects[GROUP, 0] + effects[GROUP, 1] * x + w, sds)
        model = pr.Model("y ~ x + w + (x | group)", {"y": y, "x": x, "w": w, "group": GROUP})
        posterior = model.fit(chains=2, cores=1, progressbar=False, random_seed=rng).posterior
        beta = posterior["beta"].values
        draws = (
            beta[..., [0]] + posterior["1|group"].values,
            beta[..., [1]] + posterior["x|group"].values,
            beta,
        )
        covered = []
        for each, truth in zip(draws, [*effects.T, np.array([1, 0.5, 1])], strict=True):
            low, high = np.quantile(each, [0.025, 0.975], axis=(0, 1))
            covered.append(np.mean((low < truth) & (truth < high)))
        results.append(covered)
    return np.array(results)


def slopes(run: Runner, folder: Path) -> str:
    """Measure the coverage of the groups' lines, and of the three coefficients."""
    (found,) = run(slope_coverage, [()], 20, block=5).values()
    return table(["Groups' intercepts", "Groups' slopes", "Coefficients"], [map(percent, found.T)])
