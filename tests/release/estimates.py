"""The estimates that users could store, mostly with cloudpickle, since pickle refused them.

Do not edit it. Run under a release, as `python estimates.py <commit>`, it wrote that commit's
`estimates_*.gz`. Cloudpickle stores bytecode, so there is a file for each version of Python.
"""

import gzip
import pickle
import sys
import warnings
from contextlib import suppress
from functools import partial

import cloudpickle
import numpy as np
import pymc as pm
from pickles import DATA, GAPS, HERE, STEPS

import pymc_retel as pr

Y, SITES, HOURS = DATA.y.to_numpy(), STEPS % 9, DATA.hours.to_numpy()
X = np.column_stack([np.ones(72), DATA.x])
Z = np.column_stack([np.ones(72), DATA.z, HOURS])
JACKKNIFE = HOURS[:, None] * (SITES[:, None] != np.arange(9)) * 9 / 8
TABLE = DATA.assign(
    size=4 + STEPS % 3,
    wins=STEPS**2 % 5,
    cost=np.exp(DATA.y / 2),
    region=SITES % 3,
)
TWO_ROWS = {"x": [0.0, 1.0], "wins": [12, 25], "size": [40, 45]}


def line(**options):
    return pr.estimate(lambda beta: pr.moments.linear(Y, X, beta), np.zeros(2), **options)


def instrumented(**options):
    return pr.estimate(partial(pr.moments.instrumental, Y, X, Z), np.zeros(2), **options)


def means(**options):
    return pr.estimate(lambda mean: Y - mean[SITES % 3], np.zeros(3), groups=SITES % 3, **options)


def formula(text, *family, data=TABLE, **options):
    return pr.Model(text, data, *family, **options).estimate()


def with_own_function():
    def cube(values):
        return values**3

    return pr.Model("y ~ cube(x) + center(z)", GAPS).estimate()


def used_cumulant():
    auxiliary = pr.auxiliary.Cumulant(lambda multiplier: (multiplier**2).sum() / 2)
    pr.RETEL.solve(Y, auxiliary=auxiliary)
    return auxiliary


def from_a_loop():
    """Every function sees the last site's rows by the time they are stored."""
    fits = []
    for site in range(2):
        rows = Y[site == SITES]
        fits.append(pr.estimate(lambda mean: rows - mean, 0.0))  # noqa: B023
    return fits


def from_a_loop_over_instruments():
    fits = []
    for spare in HOURS, np.cos(STEPS):
        columns = np.column_stack([Z[:, :2], spare])
        moments = lambda beta: pr.moments.instrumental(Y, X, columns, beta)  # noqa: B023, E731
        fits.append(pr.estimate(moments, np.zeros(2), calibrate=True))
    return fits


def from_a_loop_over_sizes():
    fits = []
    for n in 72, 36:
        design = pr.design.Clusters(SITES[:n])
        fits.append(pr.estimate(lambda mean: Y[:n] - mean, 0.0, design=design))  # noqa: B023
    return fits


def with_rare_levels():
    """Over-identified, with levels of one row, whose calibration has since been corrected."""
    data = TABLE.assign(kind=np.minimum(STEPS, 3))
    return formula("y ~ [x ~ z + hours] + C(kind)", data=data)


def model_with_its_estimate():
    model = pr.Model("y ~ 1", DATA, auxiliary=used_cumulant())
    model.mine = model.estimate()
    return model


def draws_beside_their_pymc_models():
    models = []
    for options in {}, {"calibrate": True}, {"auxiliary": used_cumulant()}:
        with pm.Model() as model:
            pr.RETEL("fit", pr.moments.linear(Y, X, pm.Normal("beta", shape=2)), **options)
        models.append(model)
    return {"models": models, "draws": Y}


OTHERS = [
    draws_beside_their_pymc_models,
    used_cumulant,
    from_a_loop,
    from_a_loop_over_instruments,
    from_a_loop_over_sizes,
    with_rare_levels,
    model_with_its_estimate,
]
BY_HAND = {
    "scalar": lambda: pr.estimate(lambda mean: DATA.y - mean, 0.0),
    "matrix": lambda: pr.estimate(lambda mean: Z[:, 1:] - mean, np.zeros((1, 2))),
    "named": lambda: line(names=["level", "slope"]),
    "over-identified": instrumented,
    "EL": lambda: instrumented(method=pr.EL),
    "ETEL": lambda: instrumented(method=pr.ETEL),
    "AEL": lambda: line(method=pr.AEL, a=2.0),
    "AETEL": lambda: line(method=pr.AETEL),
    "BAEL": lambda: line(method=pr.BAEL, s=1.5),
    "WETEL": lambda: line(method=pr.WETEL, pseudo=pr.normal_quantiles(20, 2)),
    "reduced": lambda: line(tau=3, reduced=True),
    "auxiliary": lambda: line(tau=3, auxiliary=pr.auxiliary.Normal(cov=np.eye(2))),
    "discrete": lambda: pr.estimate(
        lambda mean: Y - mean, 0.0, auxiliary=pr.auxiliary.Discrete([-1.0, 2.0])
    ),
    "cumulant": lambda: pr.estimate(lambda mean: Y - mean, 0.0, auxiliary=used_cumulant()),
    "indicators": lambda: pr.estimate(
        lambda median: Z[:, ::2] * (0.5 - (median > Y))[:, None], 1.0
    ),
    "weights": lambda: line(weights=HOURS),
    "groups": means,
    "clusters": lambda: line(design=pr.design.Clusters(SITES)),
    "series": lambda: line(design=pr.design.TimeSeries(4)),
    "calibrated": lambda: line(calibrate=True),
    "calibrated instruments": lambda: instrumented(calibrate=True),
    "calibrated mean": lambda: pr.estimate(lambda mean: Y - mean, 0.0, calibrate=True),
    "calibrated groups": lambda: means(calibrate=True),
    "calibrated many groups": lambda: pr.estimate(
        lambda mean: Y - mean[SITES], np.zeros(9), groups=SITES, calibrate=True
    ),
    "calibrated survey": lambda: line(design=pr.design.Survey(HOURS, SITES), calibrate=True),
}
FORMULAS = {
    "mean": lambda: formula("y ~ 1"),
    "linear": lambda: formula("y ~ x * C(region)"),
    "own function": with_own_function,
    "uncalibrated": lambda: formula("y ~ x", calibrate=False),
    "logit": lambda: formula("yes ~ x", "binomial"),
    "probit": lambda: formula("yes ~ x", "binomial", link="probit"),
    "trials": lambda: formula("wins ~ x", "binomial", trials="size"),
    "saturated": lambda: formula("wins ~ x", "binomial", trials="size", data=TWO_ROWS),
    "poisson": lambda: formula("events ~ x + offset(log(hours))", "poisson"),
    "gamma": lambda: formula("cost ~ x", "gamma"),
    "quantile": lambda: formula("y ~ x", quantile=2 / 3, bandwidth=0.3),
    "instruments": lambda: formula("y ~ [x ~ z + hours]"),
    "formula AEL": lambda: formula("y ~ [x ~ z + hours]", likelihood=pr.AEL, a=2.0),
    "formula WETEL": lambda: formula("y ~ x", likelihood=pr.WETEL),
    "formula auxiliary": lambda: formula("y ~ 1", tau=3, auxiliary=pr.auxiliary.Normal(cov=2.0)),
    "random tau": lambda: formula("y ~ x", tau=pm.Gamma.dist(2, 1)),
    "formula clusters": lambda: formula("y ~ x", design=pr.design.Clusters("site")),
    "two ways": lambda: formula("y ~ x", design=pr.design.Clusters("site", "year")),
    "survey": lambda: formula("y ~ x", design=pr.design.Survey("hours", "site", "region")),
    "replicates": lambda: formula("y ~ x", design=pr.design.Replicates(HOURS, JACKKNIFE, 8 / 9)),
    "formula series": lambda: formula("y ~ x", design=pr.design.TimeSeries(4)),
    "absorbed": lambda: formula("y ~ x", absorb="site"),
    "absorbed twice": lambda: formula(
        "y ~ x", absorb=["site", "year"], design=pr.design.Clusters("site")
    ),
    "pooled": lambda: formula("y ~ x + (1 | site)"),
}


def results_of(fit):
    last = fit.params.size - 1
    return {
        "params": fit.params,
        "log_ratio": fit.log_ratio,
        "names": getattr(fit, "names", None),  # the first release had neither
        "cov": getattr(fit, "cov", None),
        "statistic": fit.test({last: fit.params.flat[last] + 0.1}).statistic,
        "interval": fit.interval(last),
    }


def path_for(commit):
    return HERE / f"estimates_{commit}_python3{sys.version_info.minor}.gz"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    stored = {}
    for name, make in (BY_HAND | FORMULAS).items():
        # An earlier release lacks some of these, or cannot pickle them.
        with suppress(AttributeError, TypeError, ValueError, pickle.PicklingError):
            fit = make()
            results = results_of(fit)  # first, since tests leave more in an estimate
            stored[name] = cloudpickle.dumps(fit), results
            stored[f"{name}, by pickle"] = pickle.dumps(fit), results
    for make in OTHERS:
        with suppress(AttributeError, TypeError):
            stored[make.__name__] = cloudpickle.dumps(make())
    path_for(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
    print(sorted(set(BY_HAND | FORMULAS) - set(stored)), "were left out")
