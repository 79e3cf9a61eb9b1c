"""Pickles from each release open, and new ones name nothing private."""

import copy
import gzip
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pickles
import pymc as pm
import pytest

import pymc_retel as pr
from pymc_retel.data.graphs import interpret

RELEASES = "932e642", "5b13bf6", "f2aab74", "a6825ab"
STORED = {x: pickle.loads(gzip.decompress(pickles.path_for(x).read_bytes())) for x in RELEASES}


def log_density(model):
    variables = sorted(model.value_vars, key=lambda x: x.name)
    shapes = model.eval_rv_shapes()
    point = [np.full(shapes[x.name], 0.3) for x in variables]
    return interpret(variables, [model.logp()])(*point)[0]


def assert_same_model(found, right):
    assert repr(found) == repr(right)
    assert list(found.pymc_model.named_vars) == list(right.pymc_model.named_vars)
    assert found.pymc_model.named_vars_to_dims == right.pymc_model.named_vars_to_dims
    assert log_density(found.pymc_model) == pytest.approx(log_density(right.pymc_model), 1e-9)


@pytest.mark.parametrize("name", pickles.MODELS)
@pytest.mark.filterwarnings("ignore:'fit' goes flat")
def test_a_released_model_opens_as_the_one_that_its_arguments_make(name):
    right = pickles.MODELS[name]()
    assert name in STORED["a6825ab"]
    for stored in STORED["f2aab74"].get(name), STORED["a6825ab"][name], pickle.dumps(right):
        if stored:
            assert_same_model(pickle.loads(stored), right)


@pytest.mark.parametrize("release", RELEASES)
def test_the_other_released_objects_open(release):
    found = {name: pickle.loads(x) for name, x in STORED[release].items() if name in pickles.OTHERS}
    assert isinstance(found["report"], pr.Report)
    assert found["report"].findings[0].message in repr(found["report"])
    assert found["solution"].status is pr.Status.CONVERGED
    assert found["solution"].pvalue == pytest.approx(pickles.OTHERS["solution"]().pvalue)
    assert found["test"].pvalue == pytest.approx(pickles.OTHERS["test"]().pvalue)
    assert found["classes"] == pickles.OTHERS["classes"]()
    assert list(map(type, found["warnings"])) == [pr.DiagnosticWarning, pr.ConvergenceWarning]

    def log_ratio(**option):
        return pr.RETEL.solve(pickles.DATA.x.to_numpy() - 0.1, **option).log_ratio

    for old, new in zip(found["auxiliaries"], pickles.OTHERS["auxiliaries"](), strict=True):
        assert log_ratio(auxiliary=old) == log_ratio(auxiliary=new)
    for old, new in zip(found.get("designs", []), pickles.OTHERS["designs"](), strict=False):
        assert log_ratio(design=old) == log_ratio(design=new)
    if release == "a6825ab":
        assert log_ratio(design=found["replicates"]) < 0
        assert found["plan"].sampler.value == "NUTS"
        assert found["Bayes factor"] == pr.BayesFactor(2.3, 0.02)


@pytest.mark.slow
def test_an_old_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    found = subprocess.check_output([sys.executable, "-c", code], input=STORED["a6825ab"]["report"])
    assert found.strip() == b"Report"


def test_a_model_that_kept_no_data_says_how_to_make_it_again():
    with pytest.raises(pickle.UnpicklingError, match="with its formula and data"):
        pickle.loads(STORED["5b13bf6"]["linear"])


def test_a_new_pickle_names_only_public_modules():
    for name in "survey", "auxiliary", "instruments", "extended":
        for part in pickles.MODELS[name]().__getstate__().values():
            texts = [x for _, x, _ in pickletools.genops(part) if isinstance(x, str)]
            ours = {x.partition(":")[0] for x in texts if x.startswith("pymc_retel")}
            assert ours <= {"pymc_retel", "pymc_retel.design", "pymc_retel.auxiliary"}


def test_a_copy_keeps_a_second_likelihood_a_start_and_a_note():
    model = pickles.extended()
    model.note = "mine"
    with model.pymc_model as own:
        pr.RETEL("second", pickles.DATA.z.to_numpy() - own["beta"][0], calibrate=True)
    found = copy.deepcopy(model)
    assert_same_model(found, model)
    assert found.note == "mine"
    assert found.pymc_model.rvs_to_initial_values[found.pymc_model["error"]] == 0.5
    pm.set_data({"known": [3.0, 3.0]}, model=found.pymc_model)
    assert log_density(found.pymc_model) < log_density(model.pymc_model)


def test_a_copy_keeps_a_model_that_took_the_place_of_its_own():
    model = pickles.MODELS["slopes"]()
    model.pymc_model = pm.do(model.pymc_model, {"x|site_sigma": 0.1})
    assert log_density(copy.copy(model).pymc_model) == log_density(model.pymc_model)


def test_additions_that_cannot_be_recovered_are_reported():
    model = object.__new__(pr.Model)
    with pytest.warns(pr.DiagnosticWarning, match="without what you had added"):
        model.__setstate__(pickles.extended().__getstate__() | {"additions": b"damaged"})
    assert "penalty" not in model.pymc_model.named_vars
