import numpy as np
import pytest

import jaxpl
from jaxpl import simulate
from tests import samples

FORMULA = "y ~ x + (1 | cluster)"


def drawn(informative):
    people = simulate.population(300, 10, sd=(1, 0, 1), beta=(0, 1, 0), seed=3)
    people["layer"] = people["b0"] > 0 if informative else people["cluster"] % 2 == 0
    people["n"] = np.where(people["layer"], 120, 30)
    return simulate.sample(people, ["cluster", "unit"], ["n", 5], strata="layer", seed=3)


def test_the_design_test_compares_one_estimator_with_and_without_weights():
    design = drawn(informative=True)
    fit = jaxpl.lmm(FORMULA, design, efficient=True)
    plain = jaxpl.SurveyDesign(design.data, "cluster", strata="layer")
    equal = jaxpl.lmm(FORMULA, plain, efficient=True, difference_weight=fit.difference_weight)
    test = fit.design_test()
    np.testing.assert_allclose(test.table["difference"], samples.estimates(fit) - samples.estimates(equal), atol=1e-7)
    assert test.p_value < 1e-6 < 0.05 < fit.design_test("x").p_value
    assert equal.design_test().p_value == 1


def test_weights_that_do_not_matter():
    assert jaxpl.lmm(FORMULA, drawn(informative=False)).design_test().p_value > 0.05


@pytest.mark.parametrize("estimator", [jaxpl.lmm, jaxpl.naive_ml])
def test_the_variance_test_finds_an_intercept_and_not_an_absent_slope(estimator):
    fit = estimator("y ~ x + (1 + x | cluster)", drawn(informative=False))
    assert fit.variance_test("cluster").p_value < 1e-6 < 0.05 < fit.variance_test("cluster", "x").p_value < 1
    with pytest.raises(jaxpl.InputError, match="no random effect 'z'"):
        fit.variance_test("cluster", "z")
