"""Looking at a likelihood between and beyond the draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_retel as pr
from pymc_retel.posterior.approximation import find_geometry
from pymc_retel.posterior.density import Density
from pymc_retel.posterior.probes import Evaluator, Surroundings, spaced, stepped_columns

Y = np.random.default_rng(0).normal(size=12)


def surroundings(method, width):
    with pm.Model() as model:
        method("fit", Y - pm.Normal("theta", 0, width))
    density = Density(model)
    evaluate = Evaluator(model, density.nodes[0], [np.array(0.0)])
    return Surroundings(evaluate, density, find_geometry(density))


def test_spaced_items_include_both_ends_once():
    assert spaced(range(11), 3) == [0, 5, 10]
    assert spaced(range(2), 5) == [0, 1]


def test_only_the_stepped_column_is_flagged():
    with pm.Model() as model:
        theta = pm.Normal("theta")
        pr.ETEL("fit", pt.stack([Y - theta, (theta > Y) - 0.5], axis=1))
    draws = [[np.array(x)] for x in np.random.default_rng(0).normal(size=30)]
    evaluate = Evaluator(model, Density(model).nodes[0], draws[0])
    assert stepped_columns(evaluate, draws).tolist() == [0, 1]


@pytest.mark.parametrize("width", [3, 100])
def test_the_plateaus_share_is_about_that_by_quadrature(width):
    grid = np.sinh(np.linspace(-8, 8, 2001))
    log_ratio = pr.AEL.solve(Y[:, None] - grid[:, None, None]).log_ratio
    mass = special.softmax(
        log_ratio + stats.norm.logpdf(grid, 0, width) + np.log(np.gradient(grid))
    )
    right = mass @ (log_ratio < 0.85 * log_ratio.min())
    assert surroundings(pr.AEL, width).plateau().share == pytest.approx(right, abs=0.1)


def test_far_draws_are_on_a_plateau_or_stuck():
    draws = [[np.array(x)] for x in [*np.full(8, Y.mean()), 50.0, -50.0]]
    flat, steep = (surroundings(x, 100).far_draws(draws) for x in (pr.AEL, pr.RETEL))
    assert (flat.on_plateau.share, flat.stuck_share) == (0.2, 0)
    assert (steep.on_plateau.share, steep.stuck_share) == (0, 0.2)
    assert steep.distance == pytest.approx(50 / stats.sem(Y), rel=0.1)
