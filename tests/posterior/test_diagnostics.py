"""What `diagnose` stores and reports, and the plots."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from independent import assert_draws_match, mean_and_sd
from matplotlib.figure import Figure
from modes import PYTHON
from scipy import stats
from scipy.special import softmax
from traces import as_idata

import pymc_retel as pr

Y = np.random.default_rng(0).exponential(size=30)
GRID = np.linspace(-3, 9, 1201)


def kinds(idata, **options):
    """Diagnose without compiling, and check that each finding is also a warning."""
    with warnings.catch_warnings(record=True) as caught, pytensor.config.change_flags(mode=PYTHON):
        warnings.simplefilter("always", pr.DiagnosticWarning)
        report = pr.diagnose(idata, progressbar=False, **options)
    assert [str(warning.message) for warning in caught] == [f.message for f in report.findings]
    assert all(finding.message in str(report) for finding in report.findings)
    return {finding.kind for finding in report.findings}


def diagnose_exactly(method, moments, prior=(0, 10), **options):
    """Diagnose independent draws from a one-parameter posterior."""
    log_ratio = method.solve(np.stack([moments(t) for t in GRID])[..., None], **options).log_ratio
    weights = softmax(log_ratio + stats.norm.logpdf(GRID, *prior))
    with pm.Model():
        method("fit", moments(pm.Normal("theta", *prior)), **options)
        return kinds(as_idata(theta=np.random.default_rng(0).choice(GRID, 300, p=weights)))


@pytest.mark.parametrize("method", [pr.RETEL, pr.ETEL, pr.EL])
@pytest.mark.parametrize("n", [2, 3, 5, 30])
def test_silent_on_healthy_models(method, n):
    assert diagnose_exactly(method, lambda t: Y[:n] - t) == set()


def test_each_finding():
    conflict = diagnose_exactly(pr.RETEL, lambda t: Y - 20 - t, prior=(0, 0.02))
    assert conflict == {"auxiliary", "misfit"}
    assert diagnose_exactly(pr.RETEL, lambda t: Y - t, tau=500) == {"auxiliary"}
    assert diagnose_exactly(pr.EL, lambda t: Y - t, prior=(4.5, 0.05)) == {"dominant row"}
    assert diagnose_exactly(pr.EL, lambda t: (t > Y) - 0.5) == {"zero gradient"}
    assert diagnose_exactly(pr.AETEL, lambda t: Y[:5] - t) == {"flat tails"}
    with pm.Model():
        pr.EL("fit", Y - pm.Normal("theta"))
        assert kinds(as_idata(theta=np.array([1.0, 1.1, -1.0]))) == {"failed"}


def test_one_stuck_chain_among_ten_is_a_misfit():
    theta = np.append(np.random.default_rng(0).normal(Y.mean(), 0.2, 90), np.full(10, 30.0))
    with pm.Model():
        pr.RETEL("fit", Y - pm.Normal("theta", 0, 10))
        assert kinds(as_idata(theta=theta)) == {"misfit"}
        assert kinds(as_idata(theta=theta[:90])) == set()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'fit' goes flat")
def test_flat_tails_and_their_remedy():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(8), rng.normal(size=8)]
    y = X @ [1, 2] + rng.normal(size=8)
    pilot = pr.auxiliary.Normal(pilot=pr.moments.linear(y, X, np.linalg.lstsq(X, y)[0]))
    for auxiliary, expected in (None, {"flat tails"}), (pilot, set()):
        with pm.Model():
            beta = pm.Normal("beta", 0, 10, shape=2)
            pr.RETEL("fit", pr.moments.linear(y, X, beta), auxiliary=auxiliary)
            idata = pm.sample(chains=2, cores=1, progressbar=False, random_seed=0)
            assert (
                kinds(idata) - ({"convergence", "divergences"} if expected else set()) == expected
            )
    grid = np.mgrid[-6:9:0.05, -6:9:0.05].reshape(2, -1).T
    log_density = pr.RETEL.solve(X * (y - grid @ X.T)[..., None], auxiliary=pilot).log_ratio
    for k in range(2):
        right = mean_and_sd(grid[:, k], log_density + stats.norm.logpdf(grid, 0, 10).sum(axis=1))
        assert_draws_match(idata.posterior["beta"][..., k], *right)


@pytest.mark.filterwarnings("ignore:'fit' goes flat")
def test_silent_on_a_regression_with_enough_rows():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(200), rng.normal(size=200)]
    y = X @ [1, 2] + rng.normal(size=200)
    with pm.Model():
        pr.RETEL("fit", pr.moments.linear(y, X, pm.Normal("beta", 0, 10, shape=2)))
        assert kinds(as_idata(beta=rng.normal(np.linalg.lstsq(X, y)[0], 0.07, (100, 2)))) == set()


@pytest.fixture(scope="module")
def grouped():
    site = np.array(list("bac") * 10)
    idata = as_idata(theta=np.random.default_rng(0).normal(1.1, 0.1, 400))
    with pm.Model(coords={"worker": [f"w{k}" for k in range(30)]}) as model:
        y, theta = pm.Data("y", Y, dims="worker"), pm.Normal("theta")
        pr.RETEL("fit", y - theta, groups=site, dims="site")
        pr.ETEL("other", pt.stack([Y - theta, Y**2 - 3], axis=-1))
        kinds(idata)
    return idata, site, model


def test_stored_results_are_the_solution_at_each_draw(grouped):
    idata, site, _ = grouped
    right = pr.RETEL.solve(Y - idata.posterior["theta"].values[0, 234], groups=site)
    stored = idata["tilting"].isel(chain=0, draw=234)
    for name in "multiplier", "probabilities", "auxiliary_probability", "status":
        np.testing.assert_allclose(stored[f"fit_{name}"], getattr(right, name))
    np.testing.assert_allclose(idata["log_likelihood"]["fit"][0, 234], right.log_ratio)
    held = right.probabilities[site == "b"]
    assert stored["fit_effective_rows"].sel(site="b") == pytest.approx(
        held.sum() ** 2 / (held @ held)
    )
    assert stored["fit_probabilities"].sel(worker="w3") == right.probabilities[3]
    assert stored["other_multiplier"].shape == (2,)


def test_netcdf_round_trip(grouped, tmp_path):
    grouped[0].to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    for group in "tilting", "log_likelihood":
        with xr.open_dataset(tmp_path / "fit.nc", group=group, engine="h5netcdf") as loaded:
            assert set(loaded) == set(grouped[0][group].data_vars)
            for name in loaded:
                xr.testing.assert_equal(loaded[name], grouped[0][group][name])


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")  # within ArviZ
def test_arviz_can_use_the_log_likelihood(grouped):
    idata, _, model = grouped
    loo = az.loo(idata, var_name="fit", pointwise=True, reff=1.0)
    assert loo.pareto_k.dims == ("site",)
    assert (loo.pareto_k < 0.7).all()
    with pytensor.config.change_flags(mode=PYTHON):
        pm.stats.compute_log_prior(idata, model=model, progressbar=False)
    if hasattr(az, "psense"):
        sensitivity = az.psense(idata, group="likelihood")
    else:
        sensitivity = az.psens(idata, component="likelihood")
    assert 0 < float(sensitivity["theta"]) < 1


def test_rows_can_be_left_out_and_a_second_call_replaces_the_first():
    idata = as_idata(theta=np.array([1.0, 1.1]))
    with pm.Model() as model:
        pr.RETEL("fit", Y - pm.Normal("theta"))
    kinds(idata, model=model)
    kinds(idata, model=model.copy(), probabilities=False)
    assert "fit_probabilities" not in idata["tilting"].data_vars
    with pytest.raises(ValueError, match=r"no posterior draws of \['theta'\]"):
        pr.diagnose(as_idata(other=np.zeros(2)), model)


def test_plots(grouped):
    left, right = Figure().subplots(1, 2)
    assert pr.plot_weights(grouped[0], "fit", ax=left) is left
    held = grouped[0]["tilting"]["fit_probabilities"]
    left_over = grouped[0]["tilting"]["fit_auxiliary_probability"].sel(site=grouped[1])
    relative = 10 * held.values / (1 - left_over.values)
    np.testing.assert_allclose(left.lines[0].get_ydata(), np.median(relative, (0, 1)), rtol=0.05)
    assert f"w{Y.argmax()}" in [text.get_text() for text in left.texts]
    with pytest.raises(ValueError, match="Choose a node"):
        pr.plot_weights(grouped[0])

    pr.plot_log_ratio(lambda t: Y - t, GRID, [pr.RETEL, pr.EL], ax=right)
    assert right.lines[1].get_ydata()[400] == pytest.approx(pr.EL.solve(Y - 1).log_ratio)
    below, above = (path.vertices[:, 0] for path in right.collections[0].get_paths())
    np.testing.assert_allclose([below.max(), above.min()], [Y.min(), Y.max()], atol=0.01)


def test_a_curve_out_of_view_is_named():
    ax = pr.plot_log_ratio(
        lambda t: Y - t, [50, 60], [pr.AEL, pr.RETEL, pr.EL], ax=Figure().subplots()
    )
    assert ["out of view" in line.get_label() for line in ax.lines] == [False, True, True]


def test_an_all_clear_needs_chains_that_agree():
    with pm.Model():
        pr.RETEL("fit", Y - pm.Normal("theta"))
        draws = Y.mean() + np.random.default_rng(0).normal([[-0.1], [0.1]], 0.05, (2, 200))
        assert kinds(as_idata(2, theta=draws.ravel())) == {"convergence"}
