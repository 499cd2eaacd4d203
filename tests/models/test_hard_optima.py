"""Far values, large variances and the boundary."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxpl
from tests import paper, samples


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rest on one PSU")
@pytest.mark.parametrize("compress", [True, False])
def test_one_far_value_does_not_hide_a_slopes_variance(compress):
    design, slopes = samples.with_a_far_value(20)
    fit = paper.lmm("y ~ x + (x | g)", design, compress=compress)
    assert fit.converged and fit.varcomp()["estimate"][2] == pytest.approx(slopes.var(), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "nodes"), [(paper.naive_ml, 500), (paper.glmm, 256)])
def test_errors_are_as_accurate_as_the_estimates_when_the_variance_is_large(estimator, nodes):
    generator = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.repeat(np.arange(100), 7), "x": generator.normal(size=700)})
    data["y"] = generator.random(700) < special.expit(data["x"] / 2 - 2 + 5 * generator.normal(size=100)[data["g"]])
    options = {"family": "binomial", "information": "observed"}
    fits = [estimator("y ~ x + (1 | g)", jaxpl.SurveyDesign(data, "g"), nodes=own, **options) for own in (None, nodes)]
    assert fits[0].varcomp()["estimate"][0] > 15
    samples.assert_same_fit(*fits, 2e-3)


@pytest.mark.slow
def test_a_variance_of_zero_does_not_inflate_the_other_errors():
    """Roulin and Bersier's owls, as in R's glmmTMB. The full observed information gave 0.35 for the treatment."""
    design = jaxpl.SurveyDesign(samples.read("owls"), "Nest")
    model = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)"
    fit = paper.glmm(model, design, family="negative_binomial")
    assert fit.singular and fit.varcomp()["se"][0] > 0
    np.testing.assert_allclose(fit.se(), fit.resample(design.replicates("jackknife")).se(), rtol=0.15)


def test_a_split_of_the_variance_that_rests_on_one_school(data):
    data["room"] = np.where(data["school"] == 3, data["pupil"] % 2, 0)
    with pytest.warns(jaxpl.DesignWarning, match=r"'var\(Intercept \| school\)', 'var.*school:room\)' rest on one PSU"):
        fit = paper.lmm("y ~ x + (1 | school/room)", samples.design(data), efficient=True)
    assert fit.varcomp()["se"].isna().tolist() == [True, True, False]
