"""Whatever PyMC can sample works upstream of the moments."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_retel as pr
from pymc_retel.data.graphs import interpret
from pymc_retel.posterior.density import Density

K = 4
GROUP = np.arange(160) % K
Y = np.array([0.2, 0.3, 0.1, 0.4])[GROUP] + np.random.default_rng(0).normal(0, 0.2, 160)
MEANS = np.bincount(GROUP, Y) / 40
EYE, ZEROS, ONES = np.eye(K), np.zeros(K), np.ones(K)
RING = np.roll(EYE, 1, 0) + np.roll(EYE, -1, 0)
PLACES = np.linspace(0, 1, K)[:, None]
GRID = np.linspace(-3, 3, 50)

CONTINUOUS = {
    "AsymmetricLaplace": {"kappa": 1, "mu": 0, "b": 1},
    "Beta": {"alpha": 2, "beta": 2},
    "Cauchy": {"alpha": 0, "beta": 1},
    "ChiSquared": {"nu": 2},
    "ExGaussian": {"mu": 0, "sigma": 1, "nu": 1},
    "Exponential": {"lam": 1},
    "Flat": {},
    "Gamma": {"alpha": 2, "beta": 1},
    "Gumbel": {"mu": 0, "beta": 1},
    "HalfCauchy": {"beta": 1},
    "HalfFlat": {},
    "HalfNormal": {"sigma": 1},
    "HalfStudentT": {"nu": 3, "sigma": 1},
    "Interpolated": {"x_points": GRID, "pdf_points": np.exp(-(GRID**2))},
    "InverseGamma": {"alpha": 3, "beta": 1},
    "Kumaraswamy": {"a": 2, "b": 2},
    "Laplace": {"mu": 0, "b": 1},
    "LogNormal": {},
    "Logistic": {},
    "LogitNormal": {},
    "Moyal": {},
    "Normal": {},
    "Pareto": {"alpha": 3, "m": 0.01},
    "Rice": {"nu": 1, "sigma": 1},
    "SkewNormal": {"alpha": 2},
    "SkewStudentT": {"a": 2, "b": 3},
    "StudentT": {"nu": 3},
    "Triangular": {"lower": -1, "c": 0, "upper": 2},
    "TruncatedNormal": {"lower": -1, "upper": 2},
    "Uniform": {"lower": -1, "upper": 2},
    "VonMises": {"mu": 0, "kappa": 1},
    "Wald": {"mu": 1, "lam": 1},
    "Weibull": {"alpha": 2, "beta": 1},
}


def sd():
    return pm.HalfNormal("sd", 2)


def start():
    return pm.Normal.dist(0, 1)


def kernel():
    return sd() ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length", -1, 0.3))


def correlated():
    factor, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    return (factor @ pm.Normal("z", shape=(2, K)))[1]


def with_covariance():
    factor, _, _ = pm.LKJCholeskyCov("L", n=K, eta=2, sd_dist=pm.Exponential.dist(1))
    return pm.MvNormal("u", ZEROS, chol=factor)


def own_distribution(scale, size):
    return pt.exp(pm.Normal.dist(0, scale, size=size)) - 1


def own_density(value, scale):
    return -((value / scale) ** 2) / 2 - pt.log(scale)


PRIORS = {
    name: lambda name=name: getattr(pm, name)("u", **CONTINUOUS[name], shape=K)
    for name in CONTINUOUS
} | {
    "Dirichlet": lambda: pm.Dirichlet("u", ONES),
    "StickBreakingWeights": lambda: pm.StickBreakingWeights("u", alpha=sd(), K=K - 1),
    "ZeroSumNormal": lambda: pm.Normal("mu") + pm.ZeroSumNormal("u", sd(), shape=K),
    "two zero sums": lambda: pm.ZeroSumNormal("u", shape=(3, K), n_zerosum_axes=2)[0],
    "MvNormal": lambda: pm.MvNormal("u", ZEROS, sd() * EYE),
    "MvNormal by precision": lambda: pm.MvNormal("u", ZEROS, tau=EYE),
    "MvStudentT": lambda: pm.MvStudentT("u", nu=4, mu=ZEROS, scale=EYE),
    "MatrixNormal": lambda: pm.MatrixNormal("u", np.zeros((2, K)), np.eye(2), colcov=EYE)[0],
    "KroneckerNormal": lambda: pm.KroneckerNormal("u", ZEROS, covs=[np.eye(2), np.eye(2)]),
    "LKJCholeskyCov": correlated,
    "LKJ covariance": with_covariance,
    "LKJCorr": lambda: pm.LKJCorr("u", n=K, eta=2).ravel()[-K:],
    "CAR": lambda: pm.CAR("u", ZEROS, RING, alpha=pm.Uniform("alpha", 0, 0.9), tau=1),
    "ICAR": lambda: pm.Normal("mu") + pm.ICAR("u", RING, sigma=sd()),
    "AR": lambda: pm.AR("u", pm.Uniform("rho", -1, 1, shape=1), sd(), init_dist=start(), shape=K),
    "GaussianRandomWalk": lambda: pm.GaussianRandomWalk("u", 0, sd(), init_dist=start(), shape=K),
    "RandomWalk": lambda: pm.RandomWalk(
        "u", init_dist=start(), innovation_dist=pm.StudentT.dist(4), steps=K - 1
    ),
    "MvGaussianRandomWalk": lambda: pm.MvGaussianRandomWalk(
        "u", mu=ZEROS, cov=EYE, init_dist=pm.MvNormal.dist(ZEROS, EYE), steps=2
    )[-1],
    "MvStudentTRandomWalk": lambda: pm.MvStudentTRandomWalk(
        "u", nu=4, mu=ZEROS, scale=EYE, init_dist=pm.MvNormal.dist(ZEROS, EYE), steps=2
    )[-1],
    "GARCH11": lambda: pm.GARCH11("u", 1, 0.3, 0.3, 1, shape=K),
    "EulerMaruyama": lambda: pm.EulerMaruyama(
        "u", 0.1, lambda x, rate: (-rate * x, 1), sde_pars=[sd()], init_dist=start(), shape=K
    ),
    "Truncated": lambda: pm.Truncated("u", pm.Logistic.dist(0, sd()), lower=-1, shape=K),
    "Truncated by rejection": lambda: pm.Truncated("u", pm.Gamma.dist(2, 1), upper=3, shape=K),
    "Censored": lambda: pm.Censored("u", start(), lower=-2, upper=2, shape=K),
    "Mixture": lambda: pm.Mixture(
        "u", pm.Dirichlet("w", [2, 2]), [start(), pm.Laplace.dist(0, sd())], shape=K
    ),
    "NormalMixture": lambda: pm.NormalMixture("u", [0.5, 0.5], [-1, 1], sigma=sd(), shape=K),
    "ordered": lambda: pm.Normal(
        "u", shape=K, transform=pm.distributions.transforms.ordered, initval=np.arange(K) / K
    ),
    "CustomDist": lambda: pm.CustomDist("u", sd(), dist=own_distribution, shape=K),
    "CustomDist by density": lambda: pm.CustomDist("u", sd(), logp=own_density, shape=K),
    "imputed": lambda: pm.Normal("u", observed=np.ma.masked_invalid([0.2, np.nan, 0.1, np.nan])),
    "Latent": lambda: pm.gp.Latent(cov_func=kernel()).prior("u", PLACES),
    "Latent, centred": lambda: pm.gp.Latent(cov_func=kernel()).prior(
        "u", PLACES, reparameterize=False
    ),
    "TP": lambda: pm.gp.TP(scale_func=kernel(), nu=4).prior("u", PLACES),
    "LatentKron": lambda: pm.gp.LatentKron(cov_funcs=[kernel(), pm.gp.cov.ExpQuad(1, 1)]).prior(
        "u", [PLACES[:2], PLACES[2:]]
    ),
    "HSGP": lambda: pm.gp.HSGP([8], c=2, cov_func=kernel()).prior("u", PLACES),
    "HSGPPeriodic": lambda: pm.gp.HSGPPeriodic(
        m=5, scale=sd(), cov_func=pm.gp.cov.Periodic(1, period=1.5, ls=1)
    ).prior("u", PLACES),
}
SAMPLED = [
    "ZeroSumNormal",
    "Dirichlet",
    "LKJCholeskyCov",
    "ICAR",
    "AR",
    "GaussianRandomWalk",
    "Truncated",
    "NormalMixture",
    "Latent",
    "HSGP",
]
pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning", "ignore:Support point not defined"
)


def test_the_catalogue_has_all_of_pymcs_continuous_distributions():
    listed = set(pm.distributions.continuous.__all__)
    assert listed - set(CONTINUOUS) <= {"Lognormal", "PolyaGamma"}  # an alias, and an optional one


@pytest.mark.parametrize("name", PRIORS)
def test_every_prior_builds_and_evaluates(name):
    with pm.Model() as model:
        means = PRIORS[name]()
        pr.RETEL("fit", Y - means[GROUP], groups=GROUP, calibrate=True)
        moments = Y - means[GROUP]
        plain = pr.RETEL("plain", moments, groups=GROUP, auxiliary=pr.auxiliary.Normal(cov=1))
    density = Density(model)
    assert np.isfinite(density(density.start))

    outputs = model.replace_rvs_by_values([means, plain])
    evaluate = interpret(model.value_vars, outputs)
    at_start, found = evaluate(*(density.initial[x.name] for x in model.value_vars))
    right = pr.RETEL.solve(Y - at_start[GROUP], groups=GROUP, auxiliary=pr.auxiliary.Normal(cov=1))
    np.testing.assert_allclose(found, right.log_ratio, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLED)
@pytest.mark.filterwarnings("ignore:.*of the draws diverged")  # four groups leave a funnel
def test_ten_kinds_sample(name):
    with pm.Model():
        means = pm.Deterministic("means", PRIORS[name]())
        pr.RETEL("fit", Y - means[GROUP], groups=GROUP, calibrate=True)
        idata = pr.sample(2000, chains=2, target_accept=0.97, random_seed=0, progressbar=False)
    draws = idata.posterior["means"]
    error = 0.2 / np.sqrt(40)
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), MEANS, atol=error)
    np.testing.assert_allclose(draws.std(["chain", "draw"]), error, rtol=0.35)
