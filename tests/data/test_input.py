"""Bad input raises when the node is built, naming the cause and the fix."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_retel as pr
from pymc_retel.auxiliary import Bernoulli, Cumulant, Discrete, Normal

Y = np.array([1.2, 0.4, 3.1, 2.2, 0.9, 1.7])
X = np.c_[Y, Y**2]
GAPS = np.array([1.2, np.nan, 3.1, 2.2, np.inf, 1.7])

BAD_MOMENTS = {
    r"missing or infinite in rows 1, 4 .*Drop": lambda t: GAPS - t,
    r"missing or infinite in rows 1, 4 ": lambda t: pr.moments.linear(pm.Data("y", Y), GAPS, t),
    r"missing or infinite in row 1 ": lambda t: pd.Series([1, None, 2], dtype="Int64"),
    r"missing or infinite in row 2 ": lambda t: np.ma.masked_greater(Y, 3),
    "no rows": lambda t: Y[:0] - t,
    "single number": lambda t: Y.mean() - t,
    r"pt.stack\(\[...\], axis=-1\)": lambda t: [Y - t, Y**2 - t],
    "real numbers": lambda t: ["a", "b"],
    r"2 rows for 6 moments.*transposed.*cov=": lambda t: X.T - t,
    r"1 rows for 1 moments": lambda t: pm.Data("y", Y[:1]) - t,
    r"constant in column 0 .*cov=": lambda t: np.full(6, 2.0) - t,
    r"constant in column 1 ": lambda t: np.c_[Y, np.ones(6)] - t,
    "not a sum over rows": lambda t: pm.Minibatch(Y, batch_size=3) - t,
}
BAD_OPTIONS = [
    ("`tau` must be positive.*ETEL", {"tau": 0}),
    ("`tau` has missing", {"tau": np.nan}),
    (r"`tau` has shape \(2,\)", {"tau": [1, 2]}),
    ("`scale` must be positive", {"auxiliary": Normal(scale=-1)}),
    ("not symmetric", {"auxiliary": Normal(cov=[[1, 0], [0.5, 1]])}),
    ("zero or negative", {"auxiliary": Normal(cov=[[1, 2], [2, 1]])}),
    ("zero or negative", {"auxiliary": Normal(cov=0.3 * np.ones((2, 2)))}),
    (r"`cov` has shape \(3, 3\)", {"auxiliary": Normal(cov=np.eye(3))}),
    (r"`mu` has shape \(3,\)", {"auxiliary": Normal(mu=[0, 0, 0])}),
    ("Give only one", {"auxiliary": Normal(cov=1, pilot=X)}),
    (r"`pilot` has shape \(2,\)", {"auxiliary": Normal(pilot=[1.0, 2.0])}),
    ("fits one moment", {"auxiliary": Bernoulli(0.5)}),
    ("must sum to 1", {"auxiliary": Discrete(X, Y / 4)}),
    ("0 at λ = 0", {"auxiliary": Cumulant(lambda lam: pt.exp(lam).sum())}),
    ("into a scalar", {"auxiliary": Cumulant(lambda lam: lam**2)}),
    ("must be an instance", {"auxiliary": Normal}),
    ("no option `cov`", {"cov": 1}),
    ("True or False", {"reduced": "no"}),
    ("negative in row 2 ", {"weights": [1, 1, -1, 1, 1, 1]}),
    ("zero everywhere", {"weights": np.zeros(6)}),
    ("sum to the sample size", {"weights": np.ones(6) / 6}),
    (r"`weights` has shape \(2,\)", {"weights": [1, 2]}),
    ("no label in row 3 ", {"groups": ["a", "a", "b", None, "b", "b"]}),
    ("no label in row 0 ", {"groups": np.array([np.nan, 1, 1, 2, 2, 2])}),
    ("one label per row", {"groups": [0, 1]}),
    ("6 rows in 6 groups", {"groups": np.arange(6)}),
    ("not per row", {"dims": "row"}),
    ("mislabelled", {"groups": list("aaabbb"), "dims": "backwards"}),
    ("6 coords, but .* 2 entries", {"groups": list("aaabbb"), "dims": "row"}),
]


@pytest.fixture
def theta():
    with pm.Model(coords={"row": range(6), "backwards": ["b", "a"]}):
        yield pm.Normal("theta", pm.Flat("center"), 1)


@pytest.mark.parametrize(("message", "moments"), BAD_MOMENTS.items())
def test_bad_moments(theta, message, moments):
    with pytest.raises((ValueError, TypeError), match=message):
        pr.RETEL("fit", moments(theta))


@pytest.mark.parametrize(("message", "options"), BAD_OPTIONS)
def test_bad_options(theta, message, options):
    with pytest.raises((ValueError, TypeError), match=message):
        pr.RETEL("fit", X - theta, **options)


def test_bad_options_of_the_relatives(theta):
    with pytest.raises(TypeError, match="normal_quantiles"):
        pr.WETEL("fit", Y - theta)
    with pytest.raises(ValueError, match="`a` must be positive"):
        pr.AEL("fit", Y - theta, a=pm.Data("a", -1.0))
    with pytest.raises(ValueError, match="Too few rows"):
        pr.BAEL("fit", Y - theta, groups=[0, 0, 0, 0, 0, 1])
    with pytest.raises(ValueError, match="between 0 and 1"):
        pr.RETEL("fit", Y - theta, auxiliary=Bernoulli(36))
    with pytest.raises(TypeError, match="Give a name"):
        pr.EL(Y - theta)
    with pytest.raises(TypeError, match="needs numbers"):
        pr.EL.solve(Y - theta)


def test_what_only_looks_bad_at_one_parameter_value_is_accepted(theta):
    pr.RETEL("logarithm", pt.log(Y - 2 - theta))
    pr.RETEL("indicator", pt.lt(Y + 50, theta) - 0.5)
    pr.RETEL("censored", pt.where(np.isfinite(GAPS), GAPS, 0) - theta)
    assert len(pm.modelcontext(None).potentials) == 3


def test_dims_take_the_groups_labels(theta):
    fit = pr.RETEL("fit", Y - theta, groups=list("bbbaaa"), dims="site")
    model = pm.modelcontext(None)
    assert model.potentials == [fit]
    assert model.coords["site"] == ("a", "b")
