"""Stored fits and designs open in every later release."""

import gzip
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest

import jaxpl
from tests import paper, samples
from tests.data.make_released_pickle import new_rows, read_off

FILES = "released_0.1.0.pickle.gz", "format_2.pickle.gz"


@pytest.fixture(scope="module", params=FILES)
def stored(request):
    return pickle.loads(gzip.decompress((samples.DATA / request.param).read_bytes()))


def test_every_fit_gives_what_it_gave(stored):
    new = {"transforms": stored["design"].data, "overflow": None}
    for name, fit in stored["fits"].items():
        found = read_off(fit, new.get(name, new_rows()))
        np.testing.assert_allclose(found, stored["expected"][name], rtol=1e-5, atol=1e-7, err_msg=name)
        assert fit.formula in str(fit.summary())


@pytest.mark.parametrize("name", ["transforms", "logit", "stagewise"])
@pytest.mark.slow
def test_stored_fits_still_resample_and_test(stored, name):
    fit, expected = stored["fits"][name], stored["expected"]
    for replicates in (stored["bootstrap"], stored["supplied"]):
        np.testing.assert_allclose(fit.resample(replicates).se(), expected[f"{name} resampled"], rtol=1e-4)
    assert fit.ratio_test("x").statistic == pytest.approx(expected[f"{name} tested"], rel=1e-4)


def test_a_formula_whose_meaning_was_corrected_does_not_predict(stored):
    with pytest.raises(jaxpl.InputError, match="Refit"):
        stored["fits"]["overflow"].predict(new_rows())


def test_a_stored_design_can_be_fitted(stored):
    samples.assert_same_fit(
        paper.stagewise("y ~ x + (1 | cluster)", stored["design"], scaling="size"), stored["fits"]["stagewise"]
    )


def test_pickles_name_no_private_module(slopes_fit, pisa):
    content = pickle.dumps([slopes_fit, pisa, pisa.replicates("jackknife"), jaxpl.compare(slopes_fit)])
    texts = {value for _, value, _ in pickletools.genops(content) if isinstance(value, str)}
    assert {text for text in texts if text.startswith(("jaxpl", "formulaic", "jax."))} == {"jaxpl"}


@pytest.mark.slow
def test_an_old_pickle_opens_before_jaxpl_is_imported():
    script = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['fits']['naive'].n_obs)"
    assert subprocess.check_output([sys.executable, "-c", script, samples.DATA / FILES[0]], text=True) == "160\n"


def test_a_stored_fit_keeps_its_own_settings(stored):
    assert "Lumley and Huang" in stored["fits"]["logit"].summary()
    assert not stored["fits"]["logit"]._model.by_association


@pytest.mark.parametrize("options", [{}, {"cluster_weighting": "units"}])
def test_a_pickled_fit_holds_no_other_columns_or_rows_and_still_works(data, options):
    data = data.assign(name=[f"secret{own}" for own in data["pupil"]], y=data["y"].where(data["pupil"] != 7, 1234.5678))
    design = samples.design(data)
    fit = jaxpl.lmm(samples.INTERCEPT, design.subset("pupil != 7"), **options)
    content = pickle.dumps([fit, jaxpl.compare(fit)])
    assert b"secret" not in content and np.float64(1234.5678).tobytes() not in content
    opened = pickle.loads(pickle.dumps(pickle.loads(content)[0]))
    np.testing.assert_array_equal(read_off(opened, data.head()), read_off(fit, data.head()))
    samples.assert_same_fit(*(own.resample(design.replicates("jackknife")) for own in (opened, fit)))
    with pytest.raises(jaxpl.InputError, match="keeps only those of its model"):
        opened.margins(by="kind")


def test_a_pickled_comparison_holds_no_rows(data, slopes_fit):
    content = pickle.dumps(jaxpl.compare(slopes_fit))
    assert data["y"].to_numpy()[:1].tobytes() not in content
    assert pickle.loads(content).to_latex() == jaxpl.compare(slopes_fit).to_latex()


def test_format_3_is_migrated():
    summation = jaxpl._restore(3, "summation", {"way": "series", "nodes": 32})
    assert (summation.sums, summation.integrals) == ("tiles", "a Hermite series of 32 terms")


def test_a_test_that_an_earlier_release_pickled_opens(slopes_fit):
    result = slopes_fit.wald_test("x")
    content = b"cjaxpl.results._hypotheses\nFTest\n" + pickle.dumps(tuple(result), 0)[:-1] + b"R."
    assert pickle.loads(content) == result


def test_a_later_format_is_refused_by_name():
    with pytest.raises(jaxpl.InputError, match="Upgrade jaxpl"):
        jaxpl._restore(99, "fit", {})
