import json
import pickle

import matplotlib
import numpy as np

from tests import samples

matplotlib.use("agg")


def test_the_summary_shows_the_design_the_sample_and_the_estimates(pisa_fit):
    text = " ".join(pisa_fit.summary().split())
    for part in (
        "177 SCHOOLID in 3 strata",
        "2,790 used, 1,501 dropped",
        "Pairs: 24,427; rows in no pair: 0",
        f"SCHOOLID Intercept 1008 {pisa_fit.varcomp().se[0]:.1f}",
        f"MATHEFF 56.56 {pisa_fit.se().MATHEFF:.3f}",
    ):
        assert part in text
    assert "Singular" not in text
    assert pisa_fit._repr_html_().count("<table>") == 2


def test_a_pickled_fit_can_still_predict_and_resample(pisa, pisa_fit):
    restored, replicates = pickle.loads(pickle.dumps(pisa_fit)), pisa.replicates("bootstrap", n=30, seed=1)
    assert restored.summary() == pisa_fit.summary()
    np.testing.assert_array_equal(restored.predict(pisa.data), pisa_fit.predict(pisa.data))
    samples.assert_same_fit(restored.resample(replicates), pisa_fit.resample(replicates), 1e-12)


def test_plain_data_survive_json_exactly(slopes_fit):
    plain = json.loads(json.dumps(slopes_fit.to_dict(), allow_nan=False))
    assert plain == slopes_fit.to_dict()
    assert [row["se"] for row in plain["fixed_effects"] + plain["variance_components"]] == list(
        samples.errors(slopes_fit)
    )
    assert plain["format_version"] == 1


def test_plots_draw_the_estimates(slopes_fit):
    fixed, random = slopes_fit.plot().axes
    np.testing.assert_array_equal(fixed.lines[-1].get_xdata(), slopes_fit.coef()[1:])
    np.testing.assert_array_equal(random.lines[-1].get_xdata(), slopes_fit.varcomp()["estimate"])
    intercepts, _ = slopes_fit.plot("ranef").axes
    np.testing.assert_array_equal(intercepts.lines[-1].get_ydata(), np.sort(slopes_fit.ranef()["estimate"][::2]))
