"""The simulated data sets. In each, one coefficient is studied."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal, special, stats

import pymc_retel as pr

Columns = dict[str, np.ndarray]


class Cell(NamedTuple):
    """A way to draw data, the model that is fitted to it, and the true coefficient."""

    title: str
    draw: Callable[[np.random.Generator], Columns]
    truth: float = 0.0
    options: dict[str, Any] = {}  # noqa: RUF012
    linear: bool = True  # whether HC1, HC3 and Bell-McCaffrey apply
    term: str = "x1"  # or the intercept

    def model(self, data: Columns) -> pr.Model:
        """Regress y on every column whose name starts with x."""
        terms = [name for name in data if name[0] == "x"]
        if "z" in data:
            terms[0] = "[x1 ~ z]"
        return pr.Model(f"y ~ {' + '.join(terms)}", data, **self.options)


def _columns(X: np.ndarray, y: np.ndarray, **others: np.ndarray) -> Columns:
    return {f"x{j + 1}": x for j, x in enumerate(X.T)} | {"y": 1.0 * y} | others


def _linear(covariates: Callable, errors: Callable) -> Callable[[np.random.Generator], Columns]:
    def draw(rng: np.random.Generator) -> Columns:
        X = covariates(rng)
        return _columns(X, errors(rng, X))

    return draw


def _dummy(n: int, treated: int) -> Callable:
    return lambda rng: np.c_[np.arange(n) < treated, rng.normal(size=n)]


def _clustered(sizes: np.ndarray, correlation: float, treated: int = 0) -> Callable:
    def draw(rng: np.random.Generator) -> Columns:
        cluster, count = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
        x = rng.permutation(count) < treated if treated else rng.normal(size=count)
        y = rng.normal(0, correlation**0.5, count)[cluster] + rng.normal(
            0, (1 - correlation) ** 0.5, len(cluster)
        )
        return _columns(1.0 * x[cluster, None], y, cluster=cluster)

    return draw


def _logit(rng: np.random.Generator) -> Columns:
    X = rng.normal(size=(100, 2))
    return _columns(X, rng.random(100) < special.expit(-0.5 + X @ [0.8, 0.4]))


def _poisson(rng: np.random.Generator) -> Columns:
    X = rng.normal(size=(100, 2))
    return _columns(X, rng.poisson(np.exp(0.5 + X @ [0.5, 0.2]) * rng.gamma(1.5, 1 / 1.5, 100)))


def _instrumented(rng: np.random.Generator) -> Columns:
    z, w, u, v = rng.normal(size=(4, 150))
    x = 0.5 * z + 0.6 * u + 0.8 * v
    return _columns(np.c_[x, w], x + u * np.sqrt(0.5 + 0.5 * z**2), z=z)


def _spreading(rng: np.random.Generator) -> Columns:
    x = rng.uniform(0, 2, 200)
    return _columns(x[:, None], x + (1 + x / 2) * rng.normal(size=200))


def _survey(rng: np.random.Generator) -> Columns:
    """Sample 2 or 3 units in each of 12 strata, and 5 to 25 people in each unit."""
    stratum = np.repeat(np.arange(12), 2 + np.arange(12) % 2)
    unit = np.repeat(np.arange(30), rng.integers(5, 26, 30))
    x = rng.normal(size=30)[unit] + rng.normal(size=len(unit))
    y = (
        x
        + np.sin(stratum)[unit]
        + 0.6 * rng.normal(size=30)[unit]
        + rng.exponential(size=len(unit))
    )
    weight = (1 + stratum % 4)[unit] * rng.lognormal(3, 0.4, len(unit))
    return _columns(x[:, None], y, cluster=unit, stratum=stratum[unit], weight=weight)


def _autocorrelated(rng: np.random.Generator) -> Columns:
    x, e = signal.lfilter([1], [1, -0.6], rng.normal(size=(2, 250)))[:, 50:]
    return _columns(x[:, None], e)


def _many_terms(rng: np.random.Generator) -> Columns:
    cluster = np.repeat(np.arange(40), 10)
    X = rng.normal(size=(40, 11))[cluster] + rng.normal(size=(400, 11))
    return _columns(X, rng.normal(size=40)[cluster] + rng.normal(size=400), cluster=cluster)


def _staggered(rng: np.random.Generator) -> Columns:
    """Adopt a policy in 21 of 50 states over 11 years. The states' effects are absorbed."""
    state, year = np.repeat(np.arange(50), 11), np.tile(np.arange(11), 50)
    adopted = np.where(np.arange(50) < 21, rng.integers(4, 10, 50), 11)
    errors = signal.lfilter([1], [1, -0.6], rng.normal(size=(50, 31)))[:, 20:].ravel()
    X = np.c_[year >= adopted[state], np.eye(11)[year, 1:]]
    return _columns(X, errors, cluster=state)


def _two_way(rng: np.random.Generator) -> Columns:
    firm, year = np.repeat(np.arange(30), 20), np.tile(np.arange(20), 30)
    x, y = (
        rng.normal(size=(2, 30))[:, firm]
        + rng.normal(size=(2, 20))[:, year]
        + rng.normal(size=(2, 600))
    )
    return _columns(x[:, None], y, cluster=firm, year=year)


def _replicated(rng: np.random.Generator) -> Columns:
    """Sample two units in each of 15 strata, with Fay's balanced replicates."""
    unit = np.repeat(np.arange(30), rng.integers(5, 26, 30))
    x = rng.normal(size=30)[unit] + rng.normal(size=len(unit))
    y = 0.6 * rng.normal(size=30)[unit] + rng.exponential(size=len(unit))
    weight = rng.lognormal(3, 0.4, len(unit))
    factors = 1 + 0.5 * linalg.hadamard(16)[:, 1 + unit // 2] * (-1) ** unit
    replicates = dict(zip(_REPLICATES, weight * factors, strict=True))
    return _columns(x[:, None], y, cluster=unit, stratum=unit // 2, weight=weight, **replicates)


def _rare_levels(rng: np.random.Generator) -> Columns:
    """Give a category the levels of 1, 1, 2, 2 and 3 rows, beside its common ones."""
    level = np.repeat(np.arange(7), [41, 30, 1, 1, 2, 2, 3])
    x = rng.normal(size=80)
    errors = (rng.exponential(size=80) - 1) * np.sqrt((1 + x**2) / 2)
    return _columns(np.c_[x, np.eye(7)[level, 1:]], errors)


def _rare_cluster(own: bool) -> Callable:
    """Put a dummy on one of 30 clusters. It is x1 if its `own` coefficient is studied."""

    def draw(rng: np.random.Generator) -> Columns:
        cluster = np.repeat(np.arange(30), 8)
        x, y = rng.normal(0, 0.6, (2, 30))[:, cluster] + rng.normal(size=(2, 240))
        X = np.c_[cluster == 0, x]
        return _columns(X if own else X[:, ::-1], y, cluster=cluster)

    return draw


def _tenfold(q: float, by_groups: bool) -> Cell:
    """Study a quantile of skewed costs at x = 0, where they are a tenth of those at x = 1."""

    def draw(rng: np.random.Generator) -> Columns:
        x = 1.0 * (np.arange(400) >= 150) if by_groups else rng.random(400)
        return _columns(x[:, None], (1 + 9 * x) * rng.lognormal(0, 0.6, 400))

    title = f"{q:g} quantile, tenfold spread {'in two groups' if by_groups else 'along x'}"
    return Cell(title, draw, stats.lognorm.ppf(q, 0.6), {"quantile": q}, False, "Intercept")


_REPLICATES = [f"replicate{r}" for r in range(16)]
_CLUSTERS = {"design": pr.design.Clusters("cluster")}
CELLS = {
    "normal": Cell(
        "n = 30, two normal x",
        _linear(lambda r: r.normal(size=(30, 2)), lambda r, X: r.normal(size=30)),
    ),
    "lognormal": Cell(
        "n = 40, lognormal x, error sd x",
        _linear(lambda r: r.lognormal(size=(40, 1)), lambda r, X: r.normal(0, X[:, 0])),
    ),
    "dummy": Cell(
        "n = 60, a dummy on 5 rows with twice the sd",
        _linear(_dummy(60, 5), lambda r, X: r.normal(0, 1 + X[:, 0])),
    ),
    "four": Cell(
        "n = 50, four lognormal x, uneven errors",
        _linear(
            lambda r: r.lognormal(size=(50, 4)), lambda r, X: r.normal(0, 1 + X[:, :3].sum(axis=1))
        ),
    ),
    "clusters": Cell(
        "15 clusters of 3 to 55 rows",
        _clustered(np.geomspace(3, 55, 15).round().astype(int), 0.36),
        options=_CLUSTERS,
    ),
    "nine": Cell(
        "n = 100, nine normal x, skewed errors",
        _linear(
            lambda r: r.normal(size=(100, 9)),
            lambda r, X: (r.exponential(size=100) - 1) * np.sqrt((1 + X[:, 0] ** 2) / 2),
        ),
    ),
    "logit": Cell("Logit, n = 100", _logit, 0.8, {"family": "binomial"}, False),
    "poisson": Cell("Overdispersed Poisson, n = 100", _poisson, 0.5, {"family": "poisson"}, False),
    "iv": Cell("One instrument, n = 150", _instrumented, 1.0, {}, False),
    "median": Cell("Median, n = 200", _spreading, 1.0, {"quantile": 0.5}, False),
    "quantile": Cell(
        "0.9 quantile, n = 200", _spreading, 1 + stats.norm.ppf(0.9) / 2, {"quantile": 0.9}, False
    ),
    "survey": Cell(
        "Survey, 30 units in 12 strata",
        _survey,
        1.0,
        {"design": pr.design.Survey("weight", "cluster", "stratum")},
        False,
    ),
    "series": Cell(
        "Autocorrelated errors, n = 200",
        _autocorrelated,
        0.0,
        {"design": pr.design.TimeSeries()},
        False,
    ),
    "tiny": Cell(
        "n = 15, one uniform x, t errors",
        _linear(lambda r: r.random((15, 1)), lambda r, X: r.standard_t(4, 15)),
    ),
    "exponential": Cell(
        "n = 80, three exponential x, skewed errors",
        _linear(
            lambda r: r.exponential(size=(80, 3)),
            lambda r, X: (r.exponential(size=80) - 1) * (0.5 + X[:, 0]),
        ),
    ),
    "treated": Cell(
        "24 clusters, of which 6 are treated",
        _clustered(np.arange(24) + 5, 0.2, treated=6),
        options=_CLUSTERS,
    ),
    "six": Cell(
        "n = 40, six normal x",
        _linear(lambda r: r.normal(size=(40, 6)), lambda r, X: r.normal(size=40)),
    ),
    "small": Cell(
        "n = 24, three normal x",
        _linear(lambda r: r.normal(size=(24, 3)), lambda r, X: r.normal(size=24)),
    ),
    "terms": Cell("40 clusters, 12 terms", _many_terms, options=_CLUSTERS),
    "staggered": Cell(
        "A staggered policy in 50 states, with year dummies",
        _staggered,
        options=_CLUSTERS | {"absorb": "cluster"},
    ),
    "twoway": Cell(
        "30 firms by 20 years, clustered both ways",
        _two_way,
        0.0,
        {"design": pr.design.Clusters("cluster", "year")},
        False,
    ),
    "replicates": Cell(
        "Survey, 16 replicate weights",
        _replicated,
        0.0,
        {"design": pr.design.Replicates("weight", _REPLICATES, 1 / 4)},
        False,
    ),
    "rare": Cell("n = 80, a slope beside five levels of 1 to 3 rows", _rare_levels),
    "one_row": Cell(
        "n = 60, a dummy on 1 row, skewed errors",
        _linear(_dummy(60, 1), lambda r, X: r.exponential(size=60)),
    ),
    "two_rows": Cell(
        "n = 60, a dummy on 2 rows", _linear(_dummy(60, 2), lambda r, X: r.normal(size=60))
    ),
    "rare_cluster": Cell(
        "30 clusters, a slope beside a dummy on 1", _rare_cluster(own=False), options=_CLUSTERS
    ),
    "one_treated": Cell(
        "30 clusters, of which 1 is treated", _rare_cluster(own=True), options=_CLUSTERS
    ),
    **{f"groups{q}": _tenfold(q, by_groups=True) for q in (0.1, 0.5, 0.9)},
    **{f"smooth{q}": _tenfold(q, by_groups=False) for q in (0.1, 0.5, 0.9)},
}
