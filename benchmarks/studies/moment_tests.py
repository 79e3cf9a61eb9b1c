"""The size and the power of the test of the moments, beside the usual two-step J test's."""

import warnings
from pathlib import Path

import numpy as np
from scipy import signal, stats

import pymc_retel as pr

from .runner import Runner
from .tables import percent, table

INSTRUMENTS = 5
ROWS = 400
# How each design's rows hang together, and a direct effect of one instrument that is hard to find.
DESIGNS = {
    "independent rows": 0.15,
    "20 clusters": 0.3,
    "50 clusters": 0.2,
    "time series": 0.2,
    "absorbed pairs": 0.25,
}


def _two_step_j(y: np.ndarray, X: np.ndarray, Z: np.ndarray, dependent: np.ndarray) -> float:
    """Return Hansen's J, with a centred covariance whose pairs of rows have these weights."""
    b = np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], y)[0]
    rows = Z * (y - X @ b)[:, None]
    rows = rows - rows.mean(axis=0)
    root = np.linalg.cholesky(rows.T @ dependent @ rows)
    return np.linalg.lstsq(np.linalg.solve(root, Z.T @ X), np.linalg.solve(root, Z.T @ y))[1].item()


def statistics(rng: np.random.Generator, size: int, design: str, valid: bool) -> np.ndarray:
    """Return our p-value and the usual J, for each data set."""
    units = {"20 clusters": 20, "50 clusters": 50, "absorbed pairs": ROWS // 2}.get(design, ROWS)
    unit = np.arange(ROWS) // (ROWS // units)
    dependent = 1.0 * (unit[:, None] == unit)
    options: dict = {"design": pr.design.Clusters("unit")} if "clusters" in design else {}
    if design == "time series":  # Newey and West's weights, with their rule for the lags
        lags = int(4 * (ROWS / 100) ** (2 / 9))
        dependent = np.maximum(1 - abs(unit[:, None] - unit) / (lags + 1), 0)
        options = {"design": pr.design.TimeSeries()}
    if design == "absorbed pairs":
        options = {"absorb": "unit"}
    names = [f"z{j}" for j in range(INSTRUMENTS)]

    found = []
    for _ in range(size):
        columns = rng.normal(size=(INSTRUMENTS + 2, ROWS))
        if design == "time series":
            columns = signal.lfilter([0.8], [1, -0.6], columns)
        elif units < ROWS:
            columns = columns + 0.5 * rng.normal(size=(len(columns), units))[:, unit]
        *z, u, e = columns
        x = 0.5 * sum(z) + u
        y = x + (u + e) * np.sqrt((1 + z[1] ** 2) / 4) + (0 if valid else DESIGNS[design]) * z[0]
        data = dict(zip(names, z, strict=True)) | {"x": x, "y": y, "unit": unit}
        with warnings.catch_warnings(action="ignore", category=pr.DiagnosticWarning):
            model = pr.Model(f"y ~ [x ~ {' + '.join(names)}]", data, **options)

        X, Z = np.c_[np.ones(ROWS), x], np.c_[np.ones(ROWS), *z]
        if design == "absorbed pairs":
            y, X, Z = (a[1::2] - a[::2] for a in (y, X[:, 1:], Z[:, 1:]))
            dependent = np.eye(units)
        found.append([model.estimate().test_moments().pvalue, _two_step_j(y, X, Z, dependent)])
    return np.array(found)


def moment_tests(run: Runner, folder: Path) -> str:
    """Reject at the 5% level. The usual test's power is at its own simulated critical value."""
    found = run(statistics, [(x, valid) for x in DESIGNS for valid in (True, False)], 500, 50)
    rows = []
    for design in dict.fromkeys(design for design, _ in found):
        (ours, usual), (ours_if_not, usual_if_not) = (found[design, x].T for x in (True, False))
        rejected = [
            ours < 0.05,
            usual > stats.chi2.isf(0.05, INSTRUMENTS - 1),
            ours_if_not < 0.05,
            usual_if_not > np.quantile(usual, 0.95),
        ]
        rows.append([design, *map(percent, rejected)])
    return table(["design", "size", "usual size", "power", "size-corrected power"], rows)
