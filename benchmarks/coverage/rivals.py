"""The usual robust intervals for a cell's coefficient, as (estimate, standard error, df)."""

import numpy as np
import statsmodels.api as sm

from .cells import Cell, Columns

Interval = tuple[float, float, float]

_FITTED_EXACTLY = 1e-10


def rivals(cell: Cell, data: Columns) -> dict[str, Interval]:
    """Return the intervals that a user would otherwise report."""
    y = data["y"]
    X = np.column_stack([np.ones(len(y)), *(x for name, x in data.items() if name[0] == "x")])
    if "absorb" in cell.options:  # the clusters' own means, which leaves CR2 as it is
        means = np.array([np.bincount(data["cluster"], x) for x in (*X.T, y)]) / np.bincount(
            data["cluster"]
        )
        X[:, 1:] -= means[1:-1, data["cluster"]].T
        y = y - means[-1, data["cluster"]]
    if cell.linear:
        return _least_squares(X, y, data.get("cluster"))
    return {"usual": _usual(cell, data, X, y)}


def _least_squares(X: np.ndarray, y: np.ndarray, cluster: np.ndarray | None) -> dict[str, Interval]:
    """Compute HC1, HC3 and Bell and McCaffrey's interval, or their clustered forms, by the book."""
    (n, k), solver = X.shape, np.linalg.pinv(X)
    cluster = np.arange(n) if cluster is None else cluster
    annihilator, members = np.eye(n) - X @ solver, cluster[:, None] == np.unique(cluster)
    values, vectors = np.ones(n), np.zeros((n, n))
    for rows in map(np.flatnonzero, members.T):
        values[rows], vectors[np.ix_(rows, rows)] = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
    values[values < _FITTED_EXACTLY] = np.inf  # the usual generalized inverse
    count, errors = members.shape[1], annihilator @ y

    def loadings(power: float) -> np.ndarray:
        return members * (vectors @ (values**power * (solver[1] @ vectors)))[:, None]

    hc0, hc2, hc3 = (np.linalg.norm(errors @ loadings(power)) for power in (0, -0.5, -1))
    gram = loadings(-0.5).T @ annihilator @ loadings(-0.5)
    slope, df = solver[1] @ y, min(count - 1, n - k)
    return {
        "HC1": (slope, hc0 * np.sqrt(count / (count - 1) * (n - 1) / (n - k)), df),
        "HC3": (slope, hc3, df),
        "usual": (slope, hc2, np.trace(gram) ** 2 / np.sum(gram**2)),
    }


def _usual(cell: Cell, data: Columns, X: np.ndarray, y: np.ndarray) -> Interval:
    if "z" in data:
        Z = np.c_[X[:, :1], data["z"], X[:, 2:]]
        solver = np.linalg.solve(Z.T @ X, Z.T)
        return solver[1] @ y, np.linalg.norm(solver[1] * (y - X @ (solver @ y))), np.inf
    if "year" in data:  # Cameron, Gelbach and Miller's, with the smaller count less one as df
        groups = np.c_[data["cluster"], data["year"]]
        fit = sm.OLS(y, X).fit(cov_type="cluster", cov_kwds={"groups": groups})
        return fit.params[1], np.sqrt(abs(fit.cov_params()[1, 1])), groups.max(axis=0).min()
    if "stratum" in data:  # Taylor linearization, as in R's survey package
        solver = np.linalg.solve(X.T * data["weight"] @ X, X.T * data["weight"])
        totals = np.bincount(data["cluster"], solver[1] * (y - X @ (solver @ y)))
        strata = data["stratum"][np.unique(data["cluster"], return_index=True)[1]]
        variance = sum(
            np.var(totals[strata == h], ddof=1) * np.sum(strata == h) for h in set(strata)
        )
        return solver[1] @ y, np.sqrt(variance), len(totals) - len(set(strata))
    if "quantile" in cell.options:
        fit = sm.QuantReg(y, X).fit(cell.options["quantile"])
    elif "family" in cell.options:
        family = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}
        fit = sm.GLM(y, X, family[cell.options["family"]]()).fit(cov_type="HC0")
    else:  # Newey and West, with their rule for the lags
        fit = sm.OLS(y, X).fit(
            cov_type="HAC", cov_kwds={"maxlags": int(4 * (len(y) / 100) ** (2 / 9))}
        )
    j = int(cell.term == "x1")
    return fit.params[j], fit.bse[j], np.inf
