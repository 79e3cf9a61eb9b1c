"""The demo and the paper's two applications, end to end."""

import numpy as np
import pymc as pm
import pytest
from independent import assert_draws_match

import pymc_retel as pr
from benchmarks.speed import income
from benchmarks.studies.hierarchy import cell_intervals
from pymc_retel import demo

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch, capsys):
    plotted = []
    plot = demo.plot_estimates
    monkeypatch.setattr(demo, "plot_estimates", lambda x: plotted.append(x) or plot(x))
    monkeypatch.chdir(tmp_path)
    demo.main()
    output, (cells,), workers = capsys.readouterr().out, plotted, demo.load_workers()
    assert cells.round(2).to_string() in output
    assert "No problems found" in output
    assert (tmp_path / "wages.png").read_bytes().startswith(b"\x89PNG")

    right = cell_intervals(workers["wage"].to_numpy(), workers["cell"].cat.codes.to_numpy())
    np.testing.assert_allclose(cells.sort_index()[["2.5%", "97.5%"]].T, right, rtol=0.05)


@pytest.mark.slow
@pytest.mark.data
@pytest.mark.parametrize(
    ("method", "options", "figures"),
    [
        (pr.RETEL, {}, (0.276, 3.762, 0.946)),
        (pr.RETEL, {"reduced": True}, (0.275, 3.757, 0.944)),
        (pr.ETEL, {}, (0.277, 3.741, 0.936)),
        (pr.EL, {}, (0.280, 3.755, 0.943)),
    ],
    ids=["full", "reduced", "ETEL", "EL"],
)
def test_income(method, options, figures):
    if method is pr.RETEL:
        options = options | {"auxiliary": pr.auxiliary.Normal(scale=1)}
    with income.build(
        lambda y, theta: method("fit", pr.moments.mean_variance(y, theta, 1), **options)
    ):
        if method is pr.ETEL:
            assert 0.2 < np.exp(pr.find_start()["log_variance"]) < 3
        idata = pr.sample(3000, **QUIET)
    assert method is not pr.RETEL or not idata.sample_stats["diverging"].any()
    low, median, high = (
        idata.posterior["theta"].quantile([0.025, 0.5, 0.975], ["chain", "draw"]).values
    )
    assert np.abs(median - income.load()[0]).mean() == pytest.approx(figures[0], abs=0.01)
    assert np.mean(high - low) == pytest.approx(figures[1], abs=0.05)
    assert np.exp(idata.posterior["log_variance"].values).mean() == pytest.approx(
        figures[2], abs=0.03
    )


@pytest.mark.data
@pytest.mark.slow
def test_lifespan_with_a_prior_on_tau():
    young = pr.datasets.lifespan()["age"].between(10, 25).to_numpy()
    with pm.Model():
        tau = pm.Gamma("tau", 2, 1)
        theta = pm.Beta("theta", 0.36 * tau, 0.64 * tau)
        pr.RETEL("fit", young - theta, tau=tau, auxiliary=pr.auxiliary.Bernoulli(0.36))
        posterior = pr.sample(2000, **QUIET).posterior
    assert_draws_match(posterior["theta"], 0.3477, 0.0399)
    assert float(posterior["tau"].mean()) == pytest.approx(2.62, abs=0.12)
