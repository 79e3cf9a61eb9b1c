"""The public objects that users could pickle, and what each must still say once it is loaded.

Do not edit it. Run under a release, as `python pickles.py <commit>`, it wrote that commit's
`pickles_*.gz`. PyTensor's pickles open only under their own major version, so there is a file for
each version of PyMC.
"""

import gzip
import pickle
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_retel as pr

HERE = Path(__file__).parent
STEPS = np.arange(72)
DATA = pd.DataFrame(
    {
        "z": np.sin(STEPS) + np.cos(3 * STEPS) / 2,
        "x": np.sin(STEPS),
        "site": np.array(list("abcdefghi"))[STEPS % 9],
        "year": STEPS // 9,
        "hours": 1.0 + STEPS % 4,
        "y": 1 + np.sin(STEPS) + np.cos(STEPS**2) + np.sin(5.0 * (STEPS % 9)),
    },
    index=100 + STEPS,
).assign(events=lambda d: np.round(d.hours * np.exp(d.y / 3)), yes=lambda d: 1 * (d.y > 1))
GAPS = DATA.assign(y=DATA.y.mask(STEPS % 10 == 0))
BORDERS = list(zip("abcdefgh", "bcdefghi", strict=True))


def with_own_function():
    def cube(values):
        return values**3

    return pr.Model("y ~ cube(x) + center(z)", GAPS)


def extended():
    model = pr.Model("y ~ x + (1 | site)", DATA)
    with model.pymc_model as own:
        own.add_coord("study", ["first", "second"])
        known = pm.Data("known", [0.8, 1.3], dims="study")
        error = pm.HalfNormal("error", 1, initval=0.5)
        pm.Normal("earlier", own["beta"][1], error, observed=known, dims="study")
        pm.Potential("penalty", -(own["1|site_sigma"] ** 2))
        pm.Deterministic("double", 2 * own["beta"][1])
    return model


def built():
    model = pr.Model("y ~ x", DATA)
    assert "fit" in model.pymc_model.named_vars
    return model


def report():
    with pm.Model():
        pr.RETEL("fit", DATA.y.to_numpy()[:5] - pm.Normal("theta", 50, 0.01))
        idata = pm.sample(20, tune=20, chains=1, random_seed=0, progressbar=False)
        return pr.diagnose(idata, progressbar=False)


MODELS = {
    "linear": lambda: pr.Model("y ~ x * C(site)", GAPS),
    "dot": lambda: pr.Model("y ~ np.exp(x) + .", DATA[["z", "x", "y"]]),
    "own function": with_own_function,
    "priors": lambda: pr.Model("y ~ x", DATA, priors={"x": pm.Laplace.dist(0, 0.1)}),
    "probit": lambda: pr.Model("yes ~ x", DATA, "binomial", link="probit"),
    "survey": lambda: pr.Model(
        "events ~ x + offset(log(hours))", DATA, "poisson", design=pr.design.Survey("hours", "site")
    ),
    "quantile": lambda: pr.Model("y ~ x", DATA, quantile=0.7, bandwidth=0.3),
    "instruments": lambda: pr.Model("y ~ [x ~ z + hours]", DATA, likelihood=pr.AEL, a=2.0),
    "auxiliary": lambda: pr.Model("y ~ 1", DATA, tau=3, auxiliary=pr.auxiliary.Normal(cov=2.0)),
    "absorbed": lambda: pr.Model("y ~ x", DATA, absorb="site", design=pr.design.Clusters("site")),
    "slopes": lambda: pr.Model("y ~ x + (x | site)", DATA),
    "map": lambda: pr.Model("ranks(y) ~ x + car(site, BORDERS) + ar1(year)", DATA),
    "built": built,
    "extended": extended,
}
OTHERS = {
    "report": report,
    "solution": lambda: pr.RETEL.solve(DATA.x.to_numpy() - 0.1),
    "test": lambda: pr.estimate(lambda mean: DATA.x.to_numpy() - mean, 0.0).test(0.1),
    "plan": lambda: pr.Plan.of(built().fit(20, random_seed=0, progressbar=False)),
    "Bayes factor": lambda: pr.BayesFactor(2.3, 0.02),
    "classes": lambda: [pr.RETEL, pr.ETEL, pr.EL, pr.AETEL, pr.AEL, pr.BAEL, pr.WETEL],
    "warnings": lambda: [pr.DiagnosticWarning("one"), pr.ConvergenceWarning("two")],
    "auxiliaries": lambda: [
        pr.auxiliary.Normal(cov=2.0),
        pr.auxiliary.Bernoulli(0.3),
        pr.auxiliary.Discrete([-1.0, 2.0]),
    ],
    "designs": lambda: [
        pr.design.Clusters(STEPS % 9),
        pr.design.Survey(1.0 + STEPS % 4, STEPS % 9),
        pr.design.TimeSeries(4),
    ],
    "replicates": lambda: pr.design.Replicates(
        np.ones(72), (STEPS[:, None] % 9 != np.arange(9)) * 9 / 8, 8 / 9
    ),
}


def path_for(commit):
    return HERE / f"pickles_{commit}_pymc{pm.__version__.split('.')[0]}.gz"


if __name__ == "__main__":
    stored = {}
    for name, make in (MODELS | OTHERS).items():
        # An earlier release lacks some of these, or cannot pickle them.
        with suppress(AttributeError, TypeError, ValueError, pickle.PicklingError):
            stored[name] = pickle.dumps(make())
    path_for(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
    print(sorted(set(MODELS | OTHERS) - set(stored)), "were left out")
