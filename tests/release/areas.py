"""A program written against commit a6825ab, with the names and keywords that this release added.

Do not edit it. Run under that commit, it wrote `areas.json` and the `areas_*.nc` files. It records
no calibrated likelihood and no random draw, because better ones count as corrections.
"""

import json

import arviz as az
import numpy as np
import pymc as pm
from formulas import DATA, HERE, STEPS
from matplotlib import pyplot

import pymc_retel as pr

DATA = DATA.assign(
    year=2000 + STEPS // 9, income=lambda d: np.exp(d.y), row=STEPS, error=0.3 + STEPS % 4 / 10
)
BORDERS = list(zip("abcdefgh", "bcdefghi", strict=True))
SAVED = {
    "map": ("y ~ x + car(site, BORDERS)", {}),
    "drift": ("y ~ x + ar1(year, by=kind)", {}),
    "ranks": ("ranks(income) ~ x + (1 | site)", {}),
    "smoothed": ("y ~ x + (1 | row)", {"se": "error", "se_df": 6}),
    "tau": ("y ~ x", {"tau": pm.Gamma.dist(2, 0.2)}),
}
QUIET = {"random_seed": 0, "progressbar": False}


def saved_model(name):
    formula, options = SAVED[name]
    return pr.Model(formula, DATA, **options)


def fit(name):
    return saved_model(name).fit(draws=20, chains=2, cores=1, tape=True, **QUIET)


def read_back():
    values = {}
    for name in SAVED:
        model, idata = saved_model(name), az.from_netcdf(HERE / f"areas_{name}.nc")
        assert pr.Plan.of(idata).sampler.value == "NUTS"
        values[f"{name}: areas summary"] = model.summary(idata)[["median", "sd"]]
        values[f"{name}: residuals"] = model.residuals(idata)[["observed", "fitted", "residual"]]
        values[f"{name}: residual means"] = model.residual_means(idata).loc["x", ["n", "mean"]]
        model.add_predictive(idata, random_seed=1)
        model.add_log_prior(idata)
        pyplot.close(model.plot_residuals(idata))
    return values


def poverty():
    model, idata = saved_model("ranks"), az.from_netcdf(HERE / "areas_ranks.nc")
    census = DATA.assign(people=3, size=1 + STEPS % 2, seen=np.nan)
    shared = {"household_size": "size", "known": "seen", "draws": 20, "random_seed": 1}
    found = model.indicators(
        idata,
        census,
        by="site",
        weights="people",
        line="60%",
        quantiles=[0.25],
        functions={"most": lambda values, weights: values[-1]},
        benchmark={"mean": 5.0},
        **shared,
    )
    table = model.report(idata, DATA, "site", indicator="mean", level=0.9, largest_cv=0.2)
    observations = model.predict(idata, census, kind="response", groups="own", sampled=False)
    means = model.predict(idata, census, by="site", benchmark=5.0)
    return {
        "indicators": [found[x].size for x in ("mean", "head_count", "gini", "quantiles", "most")],
        "direct": table[["n", "direct"]],
        "observations": observations.shape,
        "benchmarked": means.mean(),
        "prior": saved_model("map").sample_prior(5, random_seed=0).prior["beta"].shape,
    }


def choosing():
    models = {"flat": pr.Model("y ~ 1", DATA), "line": pr.Model("y ~ x", DATA)}
    table = pr.compare(models, folds=2, by=None, score="mean", n_jobs=1, **QUIET)
    pyplot.close(pr.plot_comparison(table).figure)
    model = pr.Model("y ~ [x ~ z + hours]", DATA)
    factor = pr.bayes_factor(model, doubted="hours", scale=1, draws=500, random_seed=0)
    with pm.Model():
        site, x = STEPS % 9, DATA.x.to_numpy()
        residual = DATA.y.to_numpy() - pm.Normal("own", shape=9)[site] - pm.Normal("slope") * x
        fit = pr.RETEL("fit", residual, groups=site, shared=x * residual, calibrate=True)
    return {
        "ranking": table.index.get_indexer(["line", "flat"]),
        "trusted": factor.log > 3 * factor.error,
        "shared": fit.type.shape,
    }


if __name__ == "__main__":
    for name in SAVED:
        fit(name).to_netcdf(HERE / f"areas_{name}.nc")
    found = read_back() | poverty() | choosing()
    lines = (
        f"{json.dumps(k)}: {json.dumps(np.asarray(x, float).tolist())}" for k, x in found.items()
    )
    (HERE / "areas.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
