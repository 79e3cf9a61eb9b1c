"""The estimates that cloudpickle stored under each release open, and still give their tests."""

import gzip
import pickle
import pickletools

import estimates
import numpy as np
import pytest

import pymc_retel as pr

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
    for stored, old in (x[name] for x in STORED.values() if name in x):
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


@pytest.mark.parametrize("release", RELEASES)
def test_an_estimate_whose_data_moved_on_shows_its_value_and_refuses_tests(release):
    first, last = pickle.loads(STORED[release]["from_a_loop"])
    assert first.params == pytest.approx(estimates.Y[estimates.SITES == 0].mean())
    with pytest.raises(RuntimeError, match="changed after it was made"):
        first.interval()
    assert last.interval() == pytest.approx(estimates.from_a_loop()[1].interval())
    if release != "932e642":  # which stored no standard errors
        assert f"{first.params:.6g}" in repr(first)
        assert "Estimate again" in repr(first)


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
    with pytest.warns(pr.DiagnosticWarning, match="calibrates it better"):
        assert loaded.interval("x") == pytest.approx(new.interval("x"))
    assert loaded.test("x = 1").statistic == pytest.approx(new.test("x = 1").statistic)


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
