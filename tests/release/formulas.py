"""A program written against commit 5b13bf6, with the names and keywords that this release added.

Do not edit it. Run under that commit, it wrote `formulas.json` and the three `fit_*.nc` files. It
records no calibrated likelihood, because a better calibration counts as a correction.
"""

import json
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pymc_retel as pr
from pymc_retel.design import Clusters, Survey, TimeSeries

HERE = Path(__file__).parent
STEPS = np.arange(72)
DATA = pd.DataFrame(
    {
        "x": np.sin(STEPS),
        "z": np.sin(STEPS) + np.cos(3 * STEPS) / 2,
        "site": np.array(list("abcdefghi"))[STEPS % 9],
        "kind": np.array(["low", "mid", "high"])[STEPS // 24],
        "hours": 1.0 + STEPS % 4,
    }
).assign(
    y=lambda d: 1 + d.x + np.cos(STEPS**2) + np.sin(5.0 * (STEPS % 9)),
    events=lambda d: np.round(d.hours * np.exp(d.y / 3)),
    yes=lambda d: 1 * (d.y > 1),
)
NEW = pd.DataFrame({"x": [0.0, 1.0, -1.0], "kind": "mid", "hours": 2.0, "site": ["c", "a", "new"]})
DESIGNS = {
    "clusters": Clusters(labels="site"),
    "survey": Survey(weights="hours", clusters="site", strata="kind"),
    "series": TimeSeries(block=4),
}
MODELS = {
    "linear": ("y ~ x * C(kind) + I(x**2)", {}),
    "logit": ("yes ~ x", {"family": "binomial"}),
    "probit": ("yes ~ x", {"family": "binomial", "link": "probit"}),
    "poisson": ("events ~ x + offset(log(hours))", {"family": "poisson"}),
    "gamma": ("events ~ bs(x, df=4)", {"family": "gamma"}),
    "quantile": ("y ~ x", {"quantile": 0.7, "bandwidth": 0.3}),
    "instruments": ("y ~ hours + [x ~ z]", {}),
    "absorbed": ("y ~ x", {"absorb": "site"}),
    **{name: ("y ~ x", {"design": design}) for name, design in DESIGNS.items()},
}
SAVED = {
    "poisson": ("events ~ x + kind + offset(log(hours))", {"family": "poisson"}),
    "absorbed": ("y ~ x", {"absorb": "site"}),
    "pooled": ("y ~ x + (1 | site)", {"priors": {"1|site": pm.HalfNormal.dist(2)}}),
}


def models():
    values = {}
    for name, (formula, options) in MODELS.items():
        model = pr.Model(formula=formula, data=DATA, **options)
        assert model.formula == formula
        assert "Priors" in repr(model)
        values[f"{name}: table"] = model.estimate().table
        values[f"{name}: counts"] = [model.n_rows, model.n_dropped, len(model.dropped_terms)]
        values[f"{name}: first stage"] = model.first_stage
        beta = model.estimate().params.round(2) + 0.03
        for label, choice in ("EL", {"likelihood": pr.EL}), ("plain", {"calibrate": False}):
            model = pr.Model(formula, DATA, **options, **choice)
            values[f"{name}: {label}"] = model.log_likelihood(beta=beta)
    intercepts = np.sin(5.0 * np.arange(9))
    for label, choice in ("AEL", {"likelihood": pr.AEL}), ("plain", {"calibrate": False, "tau": 3}):
        model = pr.Model("y ~ x + (1 | site)", DATA, **choice)
        values[f"pooled: {label}"] = model.log_likelihood([1.0, 1.0], intercepts=intercepts)
    return values | {"pooled: estimate": pr.Model("y ~ x + (1 | site)", DATA).estimate().params}


def terms():
    return {name: pr.Model(x, DATA, **options).terms for name, (x, options) in MODELS.items()}


def by_hand():
    moments = partial(pr.moments.linear, DATA.y, DATA[["hours", "x"]])
    designs = {
        "clusters": Clusters(DATA.site),
        "survey": Survey(DATA.hours, DATA.site, DATA.kind),
        "series": TimeSeries(),
    }
    values = {
        f"by hand: {name}": pr.RETEL.solve(moments([0.3, 1.0]), design=design).log_ratio
        for name, design in designs.items()
    }
    fit = pr.estimate(moments, [0.0, 0.0], names=["a", "b"], design=designs["clusters"])
    assert fit.names == ("a", "b")
    values["by hand: estimate"] = [
        *fit.stderr,
        *fit.cov.ravel(),
        *fit.test("a = b"),
        *fit.test([0.0], combinations=[[1, -1]]),
        *fit.interval("a - b"),
    ]
    values["by hand: HC2"] = pr.estimate(moments, [0.0, 0.0], calibrate=True).stderr
    axes = Figure().subplots()
    pr.plot_log_ratio(lambda x: DATA.y - x, [0, 1], [pr.RETEL], design=designs["series"], ax=axes)
    return values


def saved_model(name):
    formula, options = SAVED[name]
    return pr.Model(formula, DATA, **options)


def fit(name):
    model = saved_model(name)
    assert "beta" in model.pymc_model.named_vars
    return model.fit(draws=100, chains=2, cores=1, random_seed=0, progressbar=False)


def read_back():
    values = {}
    for name in SAVED:
        model, idata = saved_model(name), az.from_netcdf(HERE / f"fit_{name}.nc")
        table = model.summary(idata=idata, level=0.9)
        new = NEW[:2] if name == "absorbed" else NEW
        values[f"{name}: summary"] = table[["median", "sd", "5%", "95%"]]
        values[f"{name}: fitted"] = model.predict(idata).mean(["chain", "draw"])
        values[f"{name}: new"] = model.predict(idata, new_data=new, random_seed=1)[0, :5]
    return values


if __name__ == "__main__":
    for name in SAVED:
        fit(name).to_netcdf(HERE / f"fit_{name}.nc")
    found = models() | by_hand() | read_back() | {"terms": terms()}
    lines = (f"{json.dumps(k)}: {json.dumps(np.asarray(x).tolist())}" for k, x in found.items())
    (HERE / "formulas.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
