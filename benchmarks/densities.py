"""Check that a change to the code leaves the posteriors alone.

It evaluates the log density and its gradient of models that span every likelihood, at fixed
points. Record them before a change, and compare afterward::

    python -m benchmarks.densities record before.json
    python -m benchmarks.densities compare before.json
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode

import pymc_retel as pr
from pymc_retel.design import Clusters, Replicates, Survey, TimeSeries

ROWS, GROUPS = 240, 24
POINTS = 3


def simulate() -> pd.DataFrame:
    """Make a table with a response for each family, and the columns that designs need."""
    rng = np.random.default_rng(0)
    row = np.arange(ROWS)
    g = row // (ROWS // GROUPS)
    x, w, z, v = rng.normal(size=(4, ROWS))
    eta = 0.3 + 0.5 * x + 0.6 * rng.normal(size=GROUPS)[g]
    return pd.DataFrame(
        {
            "x": x,
            "w": w,
            "z": z,
            "v": v,
            "d": z + v + 0.5 * x + rng.normal(size=ROWS),
            "y": eta + (rng.gamma(3, size=ROWS) - 3) * np.exp(x / 4) / 2,
            "yes": rng.binomial(1, 1 / (1 + np.exp(-eta))),
            "successes": rng.binomial(6, 1 / (1 + np.exp(-eta))),
            "trials": 6,
            "count": rng.poisson(np.exp(eta) * rng.gamma(4, size=ROWS) / 4),
            "amount": np.exp(eta) * rng.gamma(2, size=ROWS),
            "weight": rng.uniform(1, 4, ROWS),
            "se": rng.uniform(0.5, 1, ROWS),
            "row": row,
            "g": g,
            "pair": g // 2,
            "region": g // 6,
            "time": row % (ROWS // GROUPS),
        }
    )


DATA = simulate()
BORDERS = [(k, k + 1) for k in range(GROUPS - 1)]
JACKKNIFE = DATA.weight.to_numpy()[:, None] * (DATA.row.to_numpy()[:, None] % 12 != range(12))
REPLICATES = Replicates("weight", JACKKNIFE * 12 / 11, 11 / 12)
SURVEY = Survey("weight", "pair", "region")
FORMULAS = {
    "linear": ("y ~ x + w", {}),
    "logit": ("yes ~ x + w", {"family": "binomial"}),
    "probit": ("yes ~ x + w", {"family": "probit"}),
    "trials": ("successes ~ x", {"family": "binomial", "trials": "trials"}),
    "poisson": ("count ~ x + offset(log(weight))", {"family": "poisson"}),
    "gamma": ("amount ~ x", {"family": "gamma"}),
    "quantile": ("y ~ x", {"quantile": 0.25}),
    "instruments": ("y ~ x + [d ~ z + v]", {}),
    "own priors": ("y ~ x + w", {"priors": {"x": pm.StudentT.dist(4, mu=0, sigma=1)}}),
    "prior on tau": ("y ~ x", {"tau": pm.Gamma.dist(2, 0.2)}),
    "uncalibrated": ("y ~ x", {"calibrate": False}),
    "WETEL": ("y ~ x", {"likelihood": pr.WETEL}),
    "clusters": ("y ~ x + w", {"design": Clusters("g")}),
    "two-way clusters": ("y ~ x", {"design": Clusters("g", "time")}),
    "survey": ("yes ~ x", {"family": "binomial", "design": SURVEY}),
    "replicates": ("y ~ x", {"design": REPLICATES}),
    "series": ("y ~ x", {"design": TimeSeries()}),
    "absorbed": ("y ~ x + w", {"absorb": ["g", "time"]}),
    "absorbed, clusters": ("y ~ x", {"absorb": "time", "design": Clusters("g")}),
    "pooled": ("y ~ x + (1 | g)", {}),
    "pooled, tau": ("y ~ x + (1 | g)", {"tau": 5}),
    "pooled, AEL": ("y ~ x + (1 | g)", {"likelihood": pr.AEL}),
    "pooled, weights": ("y ~ x + (1 | g)", {"design": Survey("weight")}),
    "pooled, survey": ("y ~ x + (1 | g)", {"design": SURVEY}),
    "pooled, replicates": ("y ~ x + (1 | g)", {"design": REPLICATES}),
    "nested": ("y ~ x + (1 | region/g)", {}),
    "nested by its codes": ("y ~ x + (1 | region) + (1 | g)", {}),
    "crossed": ("y ~ x + (1 | g) + (1 | time)", {}),
    "slopes": ("y ~ x + w + (x | g)", {}),
    "pooled logit": ("yes ~ x + (1 | g)", {"family": "binomial"}),
    "pooled counts": ("count ~ x + (1 | g)", {"family": "poisson"}),
    "pooled rates, survey": ("yes ~ x + (1 | g)", {"family": "binomial", "design": SURVEY}),
    "known errors": ("y ~ x + (1 | row)", {"se": "se"}),
    "estimated errors": ("y ~ x + (1 | row)", {"se": "se", "se_df": 8}),
    "map": ("y ~ x + car(g, BORDERS)", {}),
    "drift": ("y ~ x + ar1(time)", {}),
}

y, x, g = DATA.y.to_numpy(), DATA.x.to_numpy(), DATA.g.to_numpy()
X = np.column_stack([np.ones(ROWS), x])


def regression(likelihood: type = pr.RETEL, **options: object) -> None:
    """Add a linear regression to the enclosing model."""
    likelihood("fit", pr.moments.linear(y, X, pm.Normal("beta", 0, 5, shape=2)), **options)


def curve() -> None:
    """Add nonlinear least squares, whose slopes are held at the pilot."""
    a, b = pm.Normal("a", 1, 1), pm.Normal("b", 0, 1)
    slopes = pt.stack([pt.exp(b * x), a * x * pt.exp(b * x)], axis=1)
    residual = DATA.amount.to_numpy() - a * pt.exp(b * x)
    pr.RETEL("fit", slopes * residual[:, None], calibrate=True)


def means(**options: object) -> None:
    """Add a mean for each group."""
    mean = pm.Normal("mean", 0, pm.HalfNormal("sd"), shape=GROUPS)
    pr.RETEL("fit", y - mean[g], groups=g, **options)


def shared(link: Callable = lambda eta: eta, response: np.ndarray = y, **options: object) -> None:
    """Add an intercept for each group, and a slope that they share."""
    intercept = pm.Normal("intercept", 0, pm.HalfNormal("sd"), shape=GROUPS)
    residual = response - link(intercept[g] + pm.Normal("slope") * x)
    pr.RETEL("fit", residual, groups=g, shared=x * residual, calibrate=True, **options)


def lines() -> None:
    """Add a line for each group, and a second slope that they share."""
    own = pm.Normal("own", 0, pm.HalfNormal("sd"), shape=(GROUPS // 2, 2))
    w = DATA.w.to_numpy()
    residual = y - (own[g // 2] * X).sum(axis=1) - pm.Normal("slope") * w
    pr.RETEL("fit", X * residual[:, None], groups=g // 2, shared=w * residual, calibrate=True)


BY_HAND = {
    "RETEL": regression,
    "ETEL": lambda: regression(pr.ETEL),
    "BAEL": lambda: regression(pr.BAEL),
    "held covariance": lambda: regression(auxiliary=pr.auxiliary.Normal(pilot=X * y[:, None])),
    "calibrated": lambda: regression(calibrate=True),
    "frequencies": lambda: regression(calibrate=True, weights=1 + g % 3),
    "calibrated, clusters": lambda: regression(calibrate=True, design=Clusters(g)),
    "calibrated, series": lambda: regression(calibrate=True, design=TimeSeries()),
    "curve": curve,
    "groups": means,
    "learnt auxiliary": lambda: means(calibrate=True),
    "shared": shared,
    "shared, counts": lambda: shared(pt.exp, DATA["count"].to_numpy()),
    "shared, lines": lines,
    "shared, survey": lambda: shared(design=Survey(DATA.weight.to_numpy(), g // 2)),
}


def build(name: str) -> pm.Model:
    """Build one of the formulas, or of the models by hand."""
    if name in FORMULAS:
        formula, options = FORMULAS[name]
        return pr.Model(formula, DATA, **options).pymc_model
    with pm.Model() as model:
        BY_HAND[name]()
    return model


def evaluate(model: pm.Model) -> list[list[float]]:
    """Return the log density and then its gradient, at each of the points."""
    variables = sorted(model.value_vars, key=lambda variable: variable.name)
    logp = model.logp()
    outputs = [logp, *pt.grad(logp, variables)]
    function = pytensor.function(variables, outputs, Mode("py", "fast_compile"))
    shapes = model.eval_rv_shapes()
    rng = np.random.default_rng(1)
    points = [[rng.normal(0.2, 0.1, shapes[v.name]) for v in variables] for _ in range(POINTS)]
    return [np.concatenate(function(*point), axis=None).tolist() for point in points]


def main() -> None:
    """Record the values, or print how far today's are from the recorded ones."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", help="the default is all the models")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    names = arguments.names or [*FORMULAS, *BY_HAND]
    if arguments.action == "record":
        arguments.file.write_text(json.dumps({name: evaluate(build(name)) for name in names}))
        return
    recorded = json.loads(arguments.file.read_text())
    print("| Model | Log density | Gradient |\n|---|---|---|")
    for name in names:
        before = np.array(recorded[name])
        change = abs(np.array(evaluate(build(name))) - before)
        of_value = change[:, 0].max() / abs(before[:, 0]).max()
        of_gradient = change[:, 1:].max() / abs(before[:, 1:]).max()
        print(f"| {name} | {of_value:.1e} | {of_gradient:.1e} |", flush=True)


if __name__ == "__main__":
    main()
