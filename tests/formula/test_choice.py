"""The formula and the arguments choose the likelihood, and each kind can be diagnosed."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pymc_retel as pr

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"a": np.arange(80) // 8, "b": np.arange(80) // 2 % 4}).assign(
    x=rng.normal(size=80),
    se=rng.uniform(0.5, 1, 80),
    eta=lambda d: rng.normal(0, 0.7, 10)[d.a] + rng.normal(0, 0.5, 4)[d.b],
    y=lambda d: d.eta + rng.normal(size=80),
    yes=lambda d: rng.binomial(1, expit(d.eta)),
    events=lambda d: rng.poisson(3 * np.exp(d.eta)),
)
KINDS = [
    ("y ~ x", {}, "RETEL"),
    ("y ~ x + (1 | a)", {}, "RETEL"),
    ("y ~ (1 | a/b)", {}, "RETEL"),
    ("y ~ 0 + (1 | a)", {}, "RETEL"),
    ("y ~ (1 | a) + (1 | b)", {}, "quasi-likelihood"),
    ("y ~ x + (x | a)", {}, "quasi-likelihood"),
    ("events ~ x + (1 | a)", {"family": "poisson"}, "quasi-likelihood"),
    ("events ~ 0 + offset(log(3 * se)) + (1 | a)", {"family": "poisson"}, "quasi-likelihood"),
    ("yes ~ x + (1 | a)", {"family": "binomial"}, "Bernoulli"),
    ("y ~ (1 | a)", {"se": "se"}, "normal"),
]


@pytest.mark.parametrize(("formula", "options", "kind"), KINDS)
def test_dropping_rows_keeps_the_likelihood(formula, options, kind):
    for data in DATA, DATA[1:], DATA[DATA.index % 4 > 0]:
        assert f"Likelihood:  {kind}" in repr(pr.Model(formula, data, **options))


@pytest.mark.parametrize(("formula", "options", "kind"), KINDS)
def test_every_kind_is_diagnosed(formula, options, kind):
    model = pr.Model(formula, DATA, **options)
    idata = model.fit(chains=2, random_seed=0, progressbar=False)
    assert "No problems" in str(pr.diagnose(idata, model, progressbar=False))
    assert np.isfinite(idata.log_likelihood["fit"]).all()
    assert np.isfinite(model.predict(idata)).all()

    idata.posterior["1|a_sigma" if "|" in formula else "beta"][0] += 50
    with pytest.warns(pr.DiagnosticWarning) as caught:
        pr.diagnose(idata, model, progressbar=False)
    assert any("R-hat" in str(x.message) for x in caught)
