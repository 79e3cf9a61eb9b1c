"""A program written against commit 932e642, with every public name and keyword of that release.

Do not edit it. Run under that commit, it wrote `values.json` and `diagnosed.nc`.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from matplotlib.figure import Figure

import pymc_retel as pr
from pymc_retel.auxiliary import Bernoulli, Cumulant, Discrete, Normal
from pymc_retel.moments import glm, instrumental, linear, mean, mean_variance, quantile

HERE = Path(__file__).parent
STEPS = np.arange(24.0)
X = np.c_[np.ones(24), np.sin(STEPS)]
Z = np.c_[X, np.cos(3 * STEPS)]
Y = 1 + X[:, 1] + np.cos(STEPS**2)
WEIGHTS, SITE = 1 + STEPS % 3, np.tile(["b", "a"], 12)
G = linear(y=Y, X=X, beta=[0.9, 1.2])
FIELDS = "log_ratio multiplier probabilities auxiliary_probability status df statistic pvalue"


def likelihoods():
    cases = {
        "RETEL": {},
        "RETEL reduced": {"tau": 2.0, "reduced": True, "auxiliary": Normal(scale=1.5)},
        "RETEL given": {"auxiliary": Normal(mu=[0.1, 0], cov=np.eye(2), scale=2)},
        "RETEL pilot": {"auxiliary": Normal(pilot=linear(Y, X, [1, 1]))},
        "RETEL discrete": {"auxiliary": Discrete(points=Z[:3, 1:], probabilities=[0.2, 0.3, 0.5])},
        "RETEL cumulant": {"auxiliary": Cumulant(function=lambda lam: pt.sum(lam**2) / 2)},
        "ETEL": {},
        "EL": {},
        "AETEL": {"a": 1.5},
        "AEL": {"a": 1.5},
        "BAEL": {"s": 1.5},
        "WETEL": {"pseudo": pr.normal_quantiles(m=8, p=2), "rescale": True},
    }
    values = {}
    for name, options in cases.items():
        method = getattr(pr, name.split()[0])
        options = options | {"moments": G, "weights": WEIGHTS}
        options |= {} if "pilot" in name else {"groups": SITE}
        solution = method.solve(**options)
        assert isinstance(solution, pr.Solution)
        assert np.all(solution.iterations > 0)
        assert np.all(solution.residual < 1e-6)
        values |= {f"{name}: {field}": getattr(solution, field) for field in FIELDS.split()}
        with pm.Model():
            node = method(name="fit", dims="site" if "groups" in options else None, **options)
        both = pt.stack([node, method.log_ratio(**options)])
        values[f"{name}: graphs"] = both.eval(mode="FAST_COMPILE")
    coin = Bernoulli(p=0.4, shift=0.3)
    return values | {
        "Bernoulli": pr.RETEL.solve((Y > 1) - 0.3, auxiliary=coin).log_ratio,
        "Status": [
            pr.Status[x] for x in ("CONVERGED", "NO_SOLUTION", "NOT_CONVERGED", "INVALID_INPUT")
        ],
        "warnings": [issubclass(x, Warning) for x in (pr.ConvergenceWarning, pr.DiagnosticWarning)],
    }


def moments():
    beta = np.array([0.2, 0.3])
    rows = {
        "mean": mean(x=Y, mu=1),
        "mean_variance": mean_variance(x=Y, mu=1, variance=2),
        "instrumental": instrumental(y=Y, X=X, Z=Z, beta=beta),
        "quantile": quantile(y=Y, X=X, beta=beta, q=0.3, bandwidth=0.5),
    }
    for family in "binomial", "poisson", "gamma":
        rows[family] = glm(y=abs(Y) / 4, X=X, beta=beta, family=family)
    return {name: x[:3] for name, x in rows.items()}


def estimates():
    values = {}
    for method, options in (pr.RETEL, {"tau": 2.0}), (pr.EL, {"weights": WEIGHTS}):
        fit = pr.estimate(
            moments=partial(instrumental, Y, X, Z), start=[1.0, 1.0], method=method, **options
        )
        assert isinstance(fit, pr.Estimate)
        test = fit.test(values={1: 0.8})
        values[method.__name__] = [
            *fit.params,
            fit.log_ratio,
            *(test.statistic, test.df, test.pvalue),
            *fit.test([1.0, 1.0]),
            *fit.interval(index=1, level=0.9),
            *fit.test_moments(),
        ]
    best = np.linalg.lstsq(X, Y)[0]
    options = {"level": 0.9, "tau": 2.0, "reduced": True, "replicates": 100, "random_seed": 0}
    return values | {
        "eel": pr.eel(moments=partial(linear, Y, X), theta=[3.0, 0.0], estimate=best, order=2),
        "bootstrap": [
            pr.bootstrap_scale(moments=linear(Y, X, best), resample=x, **options)
            for x in ("signs", "rows")
        ],
    }


def diagnosed():
    with pm.Model() as model:
        pr.ETEL("fit", Y - pm.Normal("theta", 0, 10), groups=SITE, dims="site")
        pr.RETEL("whole", Y - model["theta"])
    start = pr.find_start(model=model, random_seed=0)
    with model:
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(
            20, tune=200, chains=1, initvals=start, init="adapt_diag", random_seed=0, **quiet
        )
    report = pr.diagnose(idata=idata, model=model, probabilities=True, progressbar=False)
    assert isinstance(report, pr.Report)
    assert report.findings == ()
    assert report.table.loc["whole", "failed solves"] == 0
    assert 20 < report.table.loc["whole", "effective rows"] < 24
    assert 0 < report.table.loc["whole", "auxiliary probability"] < 1
    pr.plot_weights(idata=idata, name="fit", ax=Figure().subplots())
    pr.plot_log_ratio(
        moments=lambda x: Y - x, grid=[0, 1, 2], methods=[pr.EL], ax=Figure().subplots()
    )
    return idata


def datasets():
    return {
        x.__name__: x().select_dtypes("number").sum()
        for x in (pr.datasets.income, pr.datasets.lifespan)
    }


if __name__ == "__main__":
    found = likelihoods() | moments() | estimates() | datasets()
    lines = (f"{json.dumps(k)}: {json.dumps(np.asarray(x).tolist())}" for k, x in found.items())
    (HERE / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    diagnosed().to_netcdf(HERE / "diagnosed.nc")
