"""The manual's table states which likelihood a model gets, and each kind can be diagnosed."""

from pathlib import Path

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


DATA = DATA.assign(row=range(80), pair=DATA.index // 4, w=1.0 + DATA.index % 3, n=60)
SURVEY = {"design": pr.design.Survey("w")}
JACKKNIFE = DATA.w.to_numpy()[:, None] * (np.arange(80)[:, None] % 8 != range(8)) * 8 / 7
REPLICATES = {"design": pr.design.Replicates("w", JACKKNIFE, 7 / 8)}
# For each row of the table in turn: what it promises, what the model then prints, and examples.
TABLE = [
    ("RETEL, or", "RETEL, calibrated\n", [("y ~ x", {}), ("y ~ x", REPLICATES)]),
    (
        "RETEL, for each cell",
        "RETEL, calibrated, with an auxiliary learnt",
        [("y ~ (1 | a) + (1 | pair)", {}), ("y ~ x + ar1(a)", SURVEY)],
    ),
    ("RETEL in that way", "RETEL, calibrated\n", [("y ~ (1 | a) + (1 | b)", {"tau": 9})]),
    ("smoothed", "quasi-likelihood, with smoothed", [("y ~ (1 | row)", {"se": "se", "se_df": 5})]),
    ("Exactly normal", "normal", [("y ~ (1 | row)", {"se": "se"})]),
    ("Exactly Bernoulli", "Bernoulli", [("yes ~ (x | a)", {"family": "binomial"})]),
    ("Exactly Poisson", "poisson", [("events ~ (1 | row)", {"family": "poisson"})]),
    (
        "the family's own variance",
        "quasi-likelihood, with the family's own",
        [
            ("yes ~ (1 | a)", {"family": "binomial", **SURVEY}),
            ("events ~ (1 | row)", {"family": "binomial", "trials": "n", **SURVEY}),
        ],
    ),
    (
        "estimated variances",
        "quasi-likelihood, with estimated",
        [("y ~ (1 | a)", REPLICATES), ("events ~ (1 | a)", {"family": "poisson"})],
    ),
]


def test_the_manuals_table_states_the_choice():
    page = (Path(__file__).parents[2] / "docs/guides/mixed-models.md").read_text("utf-8")
    lines = page.partition("## Which likelihood")[2].partition("|---|---|\n")[2]
    rows = lines.partition("\n\n")[0].splitlines()
    for row, (promised, printed, examples) in zip(rows, TABLE, strict=True):
        assert promised in row.split(" | ")[1]
        for formula, options in examples:
            assert f"Likelihood:  {printed}" in repr(pr.Model(formula, DATA, **options))


def test_nesting_is_read_from_the_groups_and_not_from_their_spelling():
    models = [pr.Model(f"y ~ x + {x}", DATA) for x in ("(1 | a) + (1 | pair)", "(1 | a/pair)")]
    effects = {"1|a": np.sin(np.arange(10)), "1|pair": np.cos(np.arange(20))}
    effects["1|a:pair"] = effects["1|pair"]
    first, second = (model.log_likelihood([0.1, 0.2], effects) for model in models)
    assert first == pytest.approx(second, rel=1e-9)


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
