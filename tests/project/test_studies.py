"""The simulations' machinery, and the default scale that they check."""

import numpy as np
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config

from benchmarks.studies import defaults, paper_regions
from benchmarks.studies.runner import Runner
from pymc_retel.calibration.defaults import default_scale


def simulate(jobs, seed=0):
    return Runner(seed, jobs)(paper_regions.mean_pvalues, [(2, 8), (3, 9)], 50, block=20)


@pytest.mark.slow
def test_numbers_depend_on_the_seed_and_not_on_the_workers():
    alone = simulate(1)
    assert len(np.unique(alone[2, 8][:, 0])) == 50
    assert not np.array_equal(simulate(1, seed=1)[2, 8], alone[2, 8])
    np.testing.assert_equal(simulate(2), alone)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster), parallel_config("dask"):
        np.testing.assert_equal(simulate(-1), alone)


@pytest.mark.parametrize(
    "cell",
    [(2, 6, None, 1), (10, 20, None, 1), (13, 45, None, 1), (6, 30, 12.0, 1), (3, 4, None, 8)],
)
def test_default_regions_cover(cell):
    pvalues = defaults.default_pvalues(np.random.default_rng(0), 6000, *cell)
    np.testing.assert_allclose((pvalues[:, :2] > 0.05).mean(axis=0), 0.95, atol=0.02)


@pytest.mark.parametrize("n", [pytest.param(3, marks=pytest.mark.slow), 10])
def test_default_intervals_cover(n):
    low, high = defaults.mean_intervals(np.random.default_rng(0), 5000, "normal", n)[..., 0].T
    assert np.mean((low < 0) & (high > 0)) == pytest.approx(0.95, abs=0.015)


def test_the_default_scale_is_moderate_far_beyond_where_it_was_fitted():
    n, p, tau, others = np.ix_(
        [1, 3, 50, 1e4, 1e12], [1, 4, 300], [1e-30, 1e-3, 1, 50, 1e30], [0, 30, 1e9]
    )
    for reduced in False, True:
        scale = default_scale(n, p, tau, np.maximum(n - 1 + others, 2 * p), reduced)
        assert scale.min() > 0.2
        assert scale.max() < 1e4
