"""A coefficient's posterior quantiles by importance sampling, which is quicker than NUTS here."""

import numpy as np
from scipy import special, stats

import pymc_retel as pr

_DF = 5


def quantiles(
    model: pr.Model, term: str, levels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return the posterior quantiles of a term's coefficient, and the effective draws.

    Each round draws from a t fitted to the rounds before it, and all are weighted together.
    """
    fit, k = model.estimate(), len(model.terms)
    fixed = model._analysis.fixed
    root = np.linalg.cholesky(fit.cov)
    proposals, points, target = [], np.empty((0, k)), np.empty(0)
    center, shape = np.zeros(k), 1.5 * np.eye(k)
    for size in 200 + 30 * k, 200 + 30 * k, 400 + 100 * k:
        proposals.append((size, stats.multivariate_t(center, shape, _DF)))
        new = proposals[-1][1].rvs(size // 2, random_state=rng).reshape(-1, k)
        new = np.vstack([new, 2 * center - new])
        beta = fit.params + new @ root.T
        scores = (fixed.covariates.coefficients(beta) - fixed.prior_means) / fixed.prior_sds
        prior = -0.5 * (scores**2).sum(axis=1)
        points, target = (
            np.vstack([points, new]),
            np.append(target, model.log_likelihood(beta) + prior),
        )
        mixture = special.logsumexp([np.log(m) + t.logpdf(points) for m, t in proposals], axis=0)
        weights = special.softmax(target - mixture)
        clipped = np.minimum(weights, np.sort(weights)[-10 * k])
        center = np.average(points, axis=0, weights=clipped)
        shape = np.atleast_2d(np.cov(points.T, aweights=clipped))
    slope = (fit.params + points @ root.T)[:, model.terms.index(term)]
    order = np.argsort(slope)
    cumulative = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(levels, cumulative, slope[order]), 1 / (weights @ weights)
