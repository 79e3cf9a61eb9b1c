"""The estimates that were stored under each release open, and still give their tests."""

import gzip
import pickle
import pickletools
from itertools import product

import estimates
import numpy as np
import pymc as pm
import pytest

import pymc_retel as pr
from pymc_retel.data.graphs import interpret

RELEASES = "932e642", "5b13bf6", "f2aab74", "a6825ab"
if not estimates.path_for("a6825ab").exists():
    pytest.skip("cloudpickle's files need the Python that wrote them", allow_module_level=True)
STORED = {x: pickle.loads(gzip.decompress(estimates.path_for(x).read_bytes())) for x in RELEASES}
MAKERS = estimates.BY_HAND | estimates.FORMULAS


def assert_same_inference(found, right, tolerance):
    assert found["statistic"] == pytest.approx(right["statistic"], tolerance)
    assert found["interval"] == pytest.approx(right["interval"], tolerance)


@pytest.mark.parametrize("name", MAKERS)
def test_an_old_estimate_keeps_its_results_and_tests_as_a_new_one_does(name):
    new = MAKERS[name]()
    right = estimates.results_of(new)
    assert name in STORED["a6825ab"]
    assert "linear, by pickle" in STORED["5b13bf6"]
    keys = name, f"{name}, by pickle"
    for stored, old in (x[key] for x in STORED.values() for key in keys if key in x):
        loaded = pickle.loads(stored)
        found = estimates.results_of(loaded)
        assert type(loaded) is pr.Estimate
        for key in "params", "log_ratio", "names", "cov":
            if old[key] is None:
                np.testing.assert_array_equal(found[key], right[key])
            else:
                np.testing.assert_array_equal(found[key], old[key])
        assert repr(loaded).splitlines()[-1] == repr(new).splitlines()[-1]
        assert found["interval"] == pytest.approx(right["interval"], 1e-5)
        at_the_end = loaded.test({loaded.params.size - 1: right["interval"][1]})
        assert at_the_end == pytest.approx(new.test({new.params.size - 1: right["interval"][1]}))
        if "calibrated" not in name and name in estimates.BY_HAND:
            assert_same_inference(found, old, 1e-5)


@pytest.mark.parametrize("name", ["clusters", "quantile", "absorbed twice"])
def test_an_old_estimate_is_stored_anew_without_its_old_parts(name):
    stored, old = STORED["a6825ab"][name]
    loaded = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert_same_inference(estimates.results_of(loaded), old, 1e-4)
    texts = [x for _, x, _ in pickletools.genops(loaded.call) if isinstance(x, str)]
    assert not {"_StandIn", "Absorption", "Family", "Regression"} & set(texts)


@pytest.mark.parametrize(
    ("release", "loop"), [(x, name) for x in RELEASES for name in STORED[x] if "loop" in name]
)
def test_an_estimate_whose_data_moved_on_shows_its_value_and_refuses_tests(release, loop):
    first, last = pickle.loads(pickle.dumps(pickle.loads(STORED[release][loop])))
    right = getattr(estimates, loop)()
    assert first.params == pytest.approx(right[0].params, 1e-4)
    with pytest.raises(RuntimeError, match="changed after it was made"):
        first.interval()
    assert f"{first.params.flat[0]:.6g}" in repr(first)
    assert "Estimate again" in repr(first)
    assert last.interval() == pytest.approx(right[1].interval())


def test_a_new_estimate_whose_data_were_overwritten_refuses_tests_too():
    y = estimates.Y.copy()
    fit = pr.estimate(lambda mean: y - mean, 0.0)
    y += 0.01
    with pytest.raises(RuntimeError, match="changed after it was made"):
        pickle.loads(pickle.dumps(fit)).test(1.0)


def test_a_corrected_likelihood_is_named_and_its_tests_are_wholly_todays():
    loaded = pickle.loads(STORED["a6825ab"]["with_rare_levels"])
    with pytest.warns(pr.DiagnosticWarning, match="three rows or fewer"):
        new = estimates.with_rare_levels()
    assert loaded.log_ratio != pytest.approx(new.log_ratio, abs=1e-3)
    with pytest.warns(pr.DiagnosticWarning, match="another table"):
        assert loaded.interval("x") == pytest.approx(new.interval("x"))
    assert loaded.test("x = 1").statistic == pytest.approx(new.test("x = 1").statistic)
    assert "another table" in repr(loaded)


@pytest.mark.parametrize("release", RELEASES)
def test_a_cumulant_that_had_been_used_opens(release):
    old = pickle.loads(STORED[release]["used_cumulant"])
    right = pr.RETEL.solve(estimates.Y, auxiliary=pr.auxiliary.Normal(mu=0.0, cov=1.0))
    assert pr.RETEL.solve(estimates.Y, auxiliary=old).log_ratio == pytest.approx(right.log_ratio)


@pytest.mark.parametrize("release", ["f2aab74", "a6825ab"])
def test_a_model_keeps_its_cumulant_and_an_estimate_that_was_attached_to_it(release):
    model = pickle.loads(STORED[release]["model_with_its_estimate"])
    right = pytest.approx(estimates.model_with_its_estimate().mine.interval())
    assert model.estimate().interval() == right
    assert model.mine.interval() == right


@pytest.mark.parametrize("release", RELEASES[1:])
@pytest.mark.filterwarnings("ignore:'fit' goes flat")
def test_an_old_pymc_model_opens_and_is_right_or_says_to_build_it_again(release):
    stored = pickle.loads(STORED[release]["draws_beside_their_pymc_models"])
    np.testing.assert_array_equal(stored["draws"], estimates.Y)
    plain, *others = stored["models"]
    right = estimates.draws_beside_their_pymc_models()["models"][0]
    found, expected = (
        interpret(x.value_vars, [x.logp(), x.dlogp()])(np.ones(2)) for x in (plain, right)
    )
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), 1e-9)
    for sample, model in [(pr.sample, plain), *product([pr.sample, pm.sample], others)]:
        with pytest.raises(ValueError, match="builds the model again"):
            sample(model=model, progressbar=False)
