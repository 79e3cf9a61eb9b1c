"""Answers that owe nothing to the package's solvers."""

import mpmath
import numpy as np
from scipy.optimize import brentq, linprog
from scipy.special import logsumexp


def retel_log_ratio(g, tau, cumulant, slope, bracket, reduced=False):
    """RETEL for one moment, by bisection on the derivative of log c."""

    def log_shares(lam):
        exponents = np.append(lam * g, np.log(tau) + cumulant(lam))
        return exponents - logsumexp(exponents)

    lam = brentq(lambda x: np.exp(log_shares(x)) @ np.append(g, slope(x)), *bracket, xtol=1e-15)
    terms = log_shares(lam) + np.log(len(g) + tau)
    return terms[:-1].sum() + (0 if reduced else terms[-1] - np.log(tau))


def normal_retel(g, tau, variance, mu=None):
    mu = g.mean() if mu is None else mu
    reach = 10 + 10 * (abs(mu) + np.abs(g).max()) / variance
    return retel_log_ratio(
        g,
        tau,
        lambda x: x * mu + x * x * variance / 2,
        lambda x: mu + x * variance,
        (-reach, reach),
    )


def etel(g):
    if not g.min() < 0 < g.max():
        return -np.inf
    lam = brentq(lambda x: np.exp(x * g - logsumexp(x * g)) @ g, -1e9, 1e9, maxiter=500)
    return np.sum(lam * g - logsumexp(lam * g) + np.log(len(g)))


def el(g):
    if not g.min() < 0 < g.max():
        return -np.inf
    low, high = (1 / len(g) - 1) / g.max(), (1 / len(g) - 1) / g.min()
    return -np.log1p(brentq(lambda x: np.sum(g / (1 + x * g)), low, high) * g).sum()


def polished_retel(g, tau, mu, cov, lam, digits=80):
    """Full RETEL, or ETEL if τ is 0, by Newton's method started from a float answer."""
    with mpmath.workdps(digits):
        rows, n = [mpmath.matrix(row) for row in g.tolist()], len(g)
        mu, cov, lam = (mpmath.matrix(np.asarray(x).tolist()) for x in (mu, cov, lam))
        for _ in range(60):
            slots = [*rows, mu + cov * lam]
            exponents = [(lam.T * z)[0] for z in [*rows, mu + cov * lam / 2]]
            terms = [mpmath.exp(s) * w for s, w in zip(exponents, [1] * n + [tau], strict=True)]
            c = sum(terms)
            mean = sum((z * (t / c) for z, t in zip(slots, terms, strict=True)), 0 * mu)
            hessian = cov * (terms[-1] / c)
            for z, t in zip(slots, terms, strict=True):
                hessian += (z - mean) * (z - mean).T * (t / c)
            step = mpmath.lu_solve(hessian, mean)
            lam -= step
            if mpmath.norm(step) <= 1e-30 * mpmath.norm(lam):
                log_c = mpmath.log(c / (n + mpmath.mpf(tau)))
                return float(sum(exponent - log_c for exponent in exponents[: n + (tau > 0)]))
    raise AssertionError("the float answer is not near a solution")


def inside_hull(g):
    """Whether strictly positive weights can give the rows mean zero."""
    return linprog(np.zeros(len(g)), A_eq=g.T, b_eq=np.zeros(g.shape[1]), bounds=(1, None)).success


def mean_and_sd(grid, log_density):
    weights = np.exp(log_density - logsumexp(log_density))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


def assert_draws_match(draws, mean, sd):
    """Compare (chain, draw) values with the truth, within four Monte Carlo errors."""
    import arviz as az
    import xarray as xr

    draws = np.asarray(draws, dtype=float)
    for values, right in (draws, mean), ((draws - mean) ** 2, sd**2):
        ess = float(az.ess(xr.Dataset({"x": (("chain", "draw"), values)}), method="mean")["x"])
        assert ess > 100
        assert abs(values.mean() - right) < 4 * values.std() / np.sqrt(ess)
