"""What was written or saved under the release that added maps and indicators keeps working."""

import json

import areas
import arviz as az
import numpy as np
import pytest

VALUES = json.loads((areas.HERE / "areas.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::pymc_retel.DiagnosticWarning")  # of 20 draws


@pytest.mark.parametrize("part", [areas.read_back, areas.poverty, areas.choosing])
def test_the_program_gives_the_released_values(part):
    for name, found in part().items():
        np.testing.assert_allclose(np.asarray(found, float), VALUES[name], 1e-7, 1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", areas.SAVED)
def test_new_fits_keep_the_saved_layout(name):
    saved, new = az.from_netcdf(areas.HERE / f"areas_{name}.nc"), areas.fit(name)
    for group in {"posterior", "tilting", "log_likelihood"} & set(saved):
        for variable, old in saved[group].data_vars.items():
            assert dict(new[group][variable].sizes) == dict(old.sizes)
            assert new[group][variable].dtype == old.dtype
