"""A program written against commit f2aab74, with the names and keywords that this release added.

Do not edit it. Run under that commit, it wrote `mixed.json` and the `mixed_*.nc` files. It records
no calibrated likelihood and no random draw, because better ones count as corrections.
"""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from formulas import DATA, HERE, NEW, STEPS
from matplotlib.figure import Figure

import pymc_retel as pr
from pymc_retel.design import Clusters, Replicates, Survey

DATA = DATA.assign(
    rater=np.array(list("ABCDEFGH"))[STEPS // 9],
    trials=4 + STEPS % 3,
    successes=lambda d: np.minimum(d.events, d.trials),
    error=0.3 + STEPS % 4 / 10,
    row=STEPS,
)
KNOWN = NEW[:2].assign(rater="B", row=[3, 4])
SAVED = {
    "slopes": ("y ~ x + (x | site)", {"priors": {"x|site_sigma": pm.HalfNormal.dist(1)}}),
    "uncorrelated": ("y ~ x + (x || site)", {"priors": {"1|site_nu": 5}}),
    "nested": ("y ~ x + (1 | kind/site)", {}),
    "crossed": ("y ~ x + (1 | site) + (1 | rater)", {}),
    "logit": ("yes ~ x + (1 | site)", {"family": "binomial"}),
    "trials": ("successes ~ x + (1 | site)", {"family": "binomial", "trials": "trials"}),
    "counts": ("events ~ x + offset(log(hours)) + (1 | site)", {"family": "poisson"}),
    "direct": ("y ~ x + (1 | row)", {"se": "error"}),
    "survey": ("y ~ x + (1 | site)", {"design": Survey("hours")}),
}
JACKKNIFE = DATA.hours.to_numpy()[:, None] * (STEPS[:, None] % 9 != np.arange(9)) * 9 / 8
OPTIONS = {
    "two ways": {"design": Clusters("site", second="rater")},
    "population": {"design": Survey("hours", "site", "kind", population=40, lonely="adjust")},
    "replicates": {"design": Replicates(weights="hours", replicates=JACKKNIFE, scale=8 / 9)},
    "two absorbed": {"absorb": ["site", "rater"]},
}


def models():
    tables = {name: pr.Model("y ~ x", DATA, **x).estimate().table for name, x in OPTIONS.items()}
    logit = saved_model("logit")
    effects = {"1|site": np.sin(np.arange(9))}
    return tables | {"pooled logit": logit.log_likelihood([0.1, 1.0], intercepts=effects)}


def saved_model(name):
    formula, options = SAVED[name]
    return pr.Model(formula, DATA, **options)


def fit(name):
    return saved_model(name).fit(draws=20, chains=2, cores=1, random_seed=0, progressbar=False)


def read_back():
    values = {}
    over_draws = ["chain", "draw"]
    for name in SAVED:
        model, idata = saved_model(name), az.from_netcdf(HERE / f"mixed_{name}.nc")
        census = pd.concat([KNOWN, KNOWN.assign(x=2.0)]).assign(people=[1, 2, 3, 4])
        by_site = model.predict(idata, census, by="site", weights="people")
        slope = model.effect(idata, column="x", new_data=census, by="site", random_seed=1)
        values[f"{name}: mixed summary"] = model.summary(idata)[["median", "sd"]]
        values[f"{name}: mixed fitted"] = model.predict(idata).mean(over_draws)
        values[f"{name}: by site"] = by_site.mean(over_draws)
        values[f"{name}: effect"] = slope.mean(over_draws)
        values[f"{name}: new groups"] = model.predict(idata, KNOWN).attrs["new_groups"]
        model.plot_mean(idata, "x", level=0.9, ax=Figure().subplots())
        model.plot_areas(idata, group=None, level=0.9, ax=Figure().subplots())
    return values


if __name__ == "__main__":
    for name in SAVED:
        fit(name).to_netcdf(HERE / f"mixed_{name}.nc")
    found = models() | read_back()
    lines = (f"{json.dumps(k)}: {json.dumps(np.asarray(x).tolist())}" for k, x in found.items())
    (HERE / "mixed.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
