"""What was written or saved under a release keeps working."""

import json

import arviz as az
import formulas
import mixed
import numpy as np
import program
import pytest
from matplotlib.figure import Figure
from traces import fit_at

import pymc_retel as pr

VALUES = json.loads((program.HERE / "values.json").read_text())
VALUES |= json.loads((program.HERE / "formulas.json").read_text())
VALUES |= json.loads((program.HERE / "mixed.json").read_text())


@pytest.mark.parametrize(
    ("part", "rtol"),
    [
        (program.likelihoods, 1e-9),
        (program.moments, 1e-12),
        (program.estimates, 1e-5),  # both are the ends of numerical searches
        (formulas.models, 1e-5),
        (formulas.by_hand, 1e-5),
        (formulas.read_back, 1e-7),
        (mixed.models, 1e-5),
        (mixed.read_back, 1e-7),
        pytest.param(program.datasets, 1e-12, marks=pytest.mark.data),
    ],
)
def test_the_program_gives_the_released_values(part, rtol):
    for name, found in part().items():
        np.testing.assert_allclose(
            np.asarray(found, float), VALUES[name], rtol, 1e-12, err_msg=name
        )


def test_a_saved_file_opens_whole_and_plots():
    saved = az.from_netcdf(program.HERE / "diagnosed.nc")
    theta = saved["posterior"]["theta"].values[0]
    solution = pr.RETEL.solve((program.Y - theta[:, None])[..., None])
    np.testing.assert_allclose(saved["log_likelihood"]["whole"][0, :, 0], solution.log_ratio)
    np.testing.assert_allclose(saved["tilting"]["whole_probabilities"][0], solution.probabilities)

    whole = pr.plot_weights(saved, "whole", ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(
        whole, np.median(solution.probabilities, axis=0) / solution.probabilities.mean()
    )
    assert len(pr.plot_weights(saved, "fit", ax=Figure().subplots()).lines[0].get_ydata()) == 24


def test_new_results_keep_the_saved_layout():
    saved, new = az.from_netcdf(program.HERE / "diagnosed.nc"), program.diagnosed()
    for group in "tilting", "log_likelihood":
        for name, old in saved[group].data_vars.items():
            assert dict(new[group][name].sizes) == dict(old.sizes)
            assert new[group][name].dtype == old.dtype


def test_a_format_2_fit_is_read_with_transforms_of_the_complete_rows():
    x = np.arange(12.0) ** 2
    model = pr.Model("y ~ center(x)", {"x": x, "y": np.where(x < 90, np.sin(x), np.nan)})
    fit = fit_at(model, [1.0, 2.0])
    assert model.predict(fit, {"x": [0.0]}).item() == pytest.approx(1 - 2 * x.mean())

    fit.posterior.attrs = az.from_netcdf(program.HERE / "fit_poisson.nc").posterior.attrs
    assert model.predict(fit, {"x": [0.0]}).item() == pytest.approx(1 - 2 * x[x < 90].mean())


def test_formulas_keep_their_terms():
    assert formulas.terms() == VALUES["terms"]


@pytest.mark.parametrize(
    "name", ["pooled", *(pytest.param(x, marks=pytest.mark.slow) for x in ("poisson", "absorbed"))]
)
@pytest.mark.filterwarnings("ignore:The chains disagree")  # the files' 100 draws are too few
def test_new_fits_keep_the_saved_layout(name):
    saved, new = az.from_netcdf(program.HERE / f"fit_{name}.nc"), formulas.fit(name)
    for group in "posterior", "tilting", "log_likelihood":
        for variable, old in saved[group].data_vars.items():
            assert dict(new[group][variable].sizes) == dict(old.sizes)
            assert new[group][variable].dtype == old.dtype


@pytest.mark.parametrize("name", mixed.SAVED)
@pytest.mark.filterwarnings("ignore::pymc_retel.DiagnosticWarning")  # 20 draws are too few
def test_new_mixed_fits_keep_the_saved_layout(name):
    saved, new = az.from_netcdf(program.HERE / f"mixed_{name}.nc"), mixed.fit(name)
    for group in {"posterior", "tilting", "log_likelihood"} & set(saved):
        for variable, old in saved[group].data_vars.items():
            assert dict(new[group][variable].sizes) == dict(old.sizes)
            assert new[group][variable].dtype == old.dtype
