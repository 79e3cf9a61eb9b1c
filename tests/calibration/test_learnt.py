"""The auxiliary that is learnt from all the groups."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from curves import each_alone
from independent import mean_and_sd, retel_log_ratio
from modes import PYTHON
from scipy import special, stats
from scipy.optimize import approx_fprime

import pymc_retel as pr
from pymc_retel.calibration.learnt import learn_auxiliaries
from pymc_retel.calibration.tilts import fit_tilt_family
from pymc_retel.data.groupings import GroupedValues

rng = np.random.default_rng(0)
GROUP = np.repeat(np.arange(24), np.r_[1, 1, 2, 3, np.arange(5, 25)])
MEANS = rng.lognormal(0, 0.5, 24)
SKEWED = rng.exponential(MEANS[GROUP])
RESPONSES = {
    "skewed": SKEWED,
    "binary": 1.0 * (SKEWED > 2),
    "bounded": rng.beta(MEANS[GROUP], 1),
    "zero-heavy": SKEWED * (rng.random(len(GROUP)) < 0.2),
    "equal rows": np.where(GROUP % 5 == 0, 1.0, SKEWED),
    "huge units": 1e12 + 1e9 * SKEWED,
}


def by_group(moments, count=24, groups=GROUP, mode=PYTHON, **options):
    """Return the groups' log likelihoods as a function of their means."""
    means = pt.tensor("means", shape=(count,))
    value = pr.RETEL.log_ratio(moments(means[groups]), groups=groups, calibrate=True, **options)
    return pytensor.function([means], value, mode=mode)


def joint_sds(value, centers, errors):
    """Invert the curvature of all the groups together, in these units."""
    steps = np.diag(errors) / 4

    def fall(step):
        return -16 * (value(centers + step) + value(centers - step)).sum()

    precision = [[(fall(a + b) - fall(a - b)) / 4 for a in steps] for b in steps]
    return np.sqrt(np.diag(np.linalg.inv(precision)))


def posterior_sds(value, centers, errors):
    grid = np.linspace(-8, 8, 161)
    heights = np.array([value(centers + z * errors) for z in grid])
    return np.array([mean_and_sd(grid, column)[1] for column in heights.T])


@pytest.mark.parametrize("name", ["skewed", "binary", "zero-heavy", "equal rows"])
def test_the_curves_are_reduced_retel_with_that_auxiliary(name):
    y = RESPONSES[name]
    rows = GroupedValues(y, np.ones(len(y)), GROUP)
    points, probabilities, kernel, tau = learn_auxiliaries(rows)
    value = each_alone(y, 24, GROUP)

    def exact(g, shift):
        def exponents(lam):
            return np.log(probabilities[g]) + lam * (points[g] - shift) + lam**2 * kernel[g] / 2

        def slope(lam):
            return special.softmax(exponents(lam)) @ (points[g] - shift) + lam * kernel[g]

        own = rows.deviations[g == GROUP] - shift
        cumulant = lambda lam: special.logsumexp(exponents(lam))  # noqa: E731
        return retel_log_ratio(own, tau, cumulant, slope, (-1e4, 1e4), reduced=True)

    for shift in np.array([-0.4, -0.05, 0.1, 0.6]) * y.std():
        found = value(rows.means + shift)
        for g in 0, 3, 10, 23:
            right = exact(g, shift) - exact(g, 0.0)
            if right > -30:
                assert np.sqrt(-2 * found[g]) == pytest.approx(np.sqrt(-2 * right), abs=0.005)


@pytest.mark.parametrize("name", RESPONSES)
def test_any_response_peaks_at_its_means_and_keeps_falling(name):
    y = RESPONSES[name]
    means = np.bincount(GROUP, y) / np.bincount(GROUP)
    joint = by_group(lambda m: y - m)
    np.testing.assert_allclose(joint(means), 0, atol=1e-12)
    for value in each_alone(y, 24, GROUP), lambda m: joint(m).sum():
        np.testing.assert_allclose(value(means), 0, atol=1e-12)
        for side in -1, 1:
            heights = [value(means + side * x * y.std()) for x in np.geomspace(0.01, 1e6, 60)]
            assert np.isfinite(heights).all()
            assert (np.diff(heights, axis=0) < 0).all()


def test_the_level_leaves_skewed_groups_their_own_spread():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(80), 6)
    y = rng.lognormal(rng.normal(0, 0.3, 80)[group])
    with pm.Model():
        means = pm.Normal("center", 0, 10) + 0.5 * pm.Normal("z", shape=80)
        pr.RETEL("fit", y - means[group], groups=group, calibrate=True)
        z = pr.sample(chains=2, cores=1, random_seed=0, progressbar=False).posterior["z"]

    # Without a level, the centre follows the groups' own likelihoods, and quadrature serves.
    alone = each_alone(y, 80, group)
    grid = np.linspace(-2, 6, 401)
    heights = np.array([alone(np.full(80, x)) for x in grid]).T
    given_center = heights + stats.norm.logpdf(grid, grid[:, None, None], 0.5)
    center = special.logsumexp(given_center, axis=2).sum(axis=1).argmax()
    right = np.mean([mean_and_sd(grid, x)[1] for x in given_center[center]])
    assert 0.5 * float(z.std(["chain", "draw"]).mean()) == pytest.approx(right, rel=0.03)


def test_an_estimates_criterion_peaks_at_the_groups_means():
    fit = pr.estimate(lambda m: SKEWED - m[GROUP], np.ones(24), groups=GROUP, calibrate=True)
    np.testing.assert_allclose(fit.params, np.bincount(GROUP, SKEWED) / np.bincount(GROUP))
    np.testing.assert_allclose(approx_fprime(fit.params, fit._criterion), 0, atol=1e-4)


def test_for_a_binary_response_the_family_is_the_binomial():
    family, _ = fit_tilt_family(GroupedValues(RESPONSES["binary"], np.ones(len(GROUP)), GROUP))
    np.testing.assert_allclose(family.variances, family.means * (1 - family.means), atol=1e-12)


def test_the_family_learns_that_an_exponentials_sd_is_its_mean():
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(100), 40)
    y = rng.exponential(rng.uniform(0.5, 2, 100)[group])
    family, _ = fit_tilt_family(GroupedValues(y, np.ones(len(y)), group))
    means = np.array([0.6, 1.0, 1.8])
    np.testing.assert_allclose(np.interp(means, family.means, family.variances**0.5), means, 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_groups_with_very_different_sds_keep_their_own_errors(seed):
    group = np.repeat(np.arange(18), 25)
    rng = np.random.default_rng(seed)
    y = rng.normal(rng.normal(0, 2, 18)[group], np.tile([0.3, 2, 15], 6)[group])
    table = y.reshape(18, 25)
    estimates = table.mean(1), stats.sem(table, 1)
    alone = posterior_sds(each_alone(y, 18, group), *estimates)
    assert alone.min() > 0.8
    assert alone.max() < 1.5
    together = joint_sds(by_group(lambda m: y - m, 18, group), *estimates)
    np.testing.assert_allclose(together, alone, rtol=0.25)


def test_the_spelling_does_not_matter():
    right = by_group(lambda m: SKEWED - m)(MEANS)
    for moments in (
        lambda m: m - SKEWED,
        lambda m: (SKEWED - m) / 7,
        lambda m: (SKEWED + 3) - m - 3,
        lambda m: pr.moments.mean(SKEWED, m),
    ):
        np.testing.assert_allclose(by_group(moments)(MEANS), right, rtol=1e-3, atol=1e-6)

    known = np.linspace(-1, 1, 24)[GROUP]  # as when a non-centred prior has a mean for each group
    with pm.Model():
        z = pm.Normal("z", shape=24)
        fit = pr.RETEL("fit", SKEWED - (known + 2 * z[GROUP]), groups=GROUP, calibrate=True)
    at = (MEANS - np.linspace(-1, 1, 24)) / 2
    np.testing.assert_allclose(fit.eval({z: at}, mode=PYTHON), right, rtol=1e-6)


def test_a_formula_has_the_same_likelihood():
    model = pr.Model("y ~ (1 | g)", {"y": SKEWED, "g": GROUP})
    right = by_group(lambda m: SKEWED - m)(MEANS).sum()
    assert model.log_likelihood([1.0], MEANS - 1) == pytest.approx(right)


def test_frequencies_are_repeated_rows_and_a_group_may_have_none():
    counts = np.where(GROUP == 7, 0, 1 + np.arange(len(GROUP)) % 3)
    y = SKEWED.round(1)
    found = by_group(lambda m: y - m, weights=counts)(MEANS)
    repeated = np.repeat(y, counts)
    right = by_group(lambda m: repeated - m, groups=np.repeat(GROUP, counts))(MEANS)
    assert found[7] == 0
    np.testing.assert_allclose(np.delete(found, 7), right, rtol=1e-6)


@pytest.mark.parametrize("stratified", [False, True])
def test_a_survey_gives_the_designs_standard_errors(stratified):
    rng = np.random.default_rng(0)
    group, unit = np.repeat(np.arange(4), 900), np.arange(3600) // 6
    stratum, weights = unit % 2, rng.lognormal(0, 0.5, 3600)
    y = 3 * stratum + rng.normal(size=600)[unit] + rng.normal(size=3600)
    design = pr.design.Survey(weights, unit, stratum if stratified else None)
    right = pr.estimate(lambda m: y - m[group], np.zeros(4), groups=group, design=design)
    value = each_alone(y, 4, group, design=design)
    np.testing.assert_allclose(posterior_sds(value, right.params, right.stderr), 1, atol=0.08)


@pytest.mark.parametrize(
    "mode", [PYTHON, *(pytest.param(x, marks=pytest.mark.slow) for x in ("NUMBA", "CVM", "JAX"))]
)
def test_gradients(mode):
    means = pt.tensor("means", shape=(24,))
    value = pr.RETEL.log_ratio(SKEWED - means[GROUP], groups=GROUP, calibrate=True).sum()
    found = pytensor.function([means], pt.grad(value, means), mode=mode)(MEANS)
    reference = by_group(lambda m: SKEWED - m)
    right = approx_fprime(MEANS, lambda x: reference(x).sum())
    np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-5)


def test_the_stored_probabilities_are_the_tilt():
    means = pt.tensor("means", shape=(24,))
    node = pr.RETEL.log_ratio(SKEWED - means[GROUP], groups=GROUP, calibrate=True)
    rows = GroupedValues(SKEWED, np.ones(len(GROUP)), GROUP)
    points, masses, kernel, tau = learn_auxiliaries(rows)
    learnt = node.owner.op.notes.calibration
    _, details = learnt.solve((SKEWED - MEANS[GROUP])[None, :, None])
    level = learnt.level.shift.part_of(rows.means - MEANS) - learnt.held_shift

    lam = details.multiplier[0]
    of_rows = np.exp(lam[GROUP, 0] * rows.deviations)
    of_points = tau * masses * np.exp(lam * points + lam**2 * kernel[:, None] / 2)
    c = rows.sum(of_rows) + of_points.sum(axis=1)
    mean = rows.sum(of_rows * rows.deviations)
    mean += np.sum(of_points * (points + lam * kernel[:, None]), axis=1)
    np.testing.assert_allclose(rows.means + mean / c, MEANS + level, rtol=0.005)
    np.testing.assert_allclose(details.probabilities[0], of_rows / c[GROUP], rtol=0.005)


def test_skewed_moments_that_it_cannot_serve_get_a_warning():
    with pytest.warns(pr.DiagnosticWarning, match="skewed within groups"):
        by_group(lambda m: SKEWED * pt.exp(-m) - 1)
    symmetric = np.random.default_rng(0).normal(10, 1, len(GROUP))
    by_group(lambda m: symmetric * pt.exp(-m) - 1)


def test_groups_that_never_vary_are_refused():
    with pytest.raises(ValueError, match="vary within groups"):
        by_group(lambda m: MEANS[GROUP] - m)
