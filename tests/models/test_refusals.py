"""Models and options that cannot be fitted, and designs that deserve a warning."""

import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import paper, samples


@pytest.mark.parametrize(
    ("random", "names"),
    [
        ("(1 | school) + (1 | copy)", r"var\(Intercept \| school\), var\(Intercept \| copy\)\."),
        ("(1 | school) + (1 | pupil)", r": var\(Intercept \| pupil\), var\(Residual\)\."),
    ],
)
def test_factors_that_the_pairs_cannot_separate(data, random, names):
    with pytest.raises(jaxpl.FormulaError, match=names):
        jaxpl.lmm(f"y ~ x + {random}", samples.design(data.assign(copy=-data["school"])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_pairs": 100, "compress": False}, "590 pairs, and the limit is 100"),
        ({"information": "fisher"}, "information must be one of"),
        ({"devices": 99}, "devices must be"),
        ({"pairs": "all", "precision": "float32"}, "needs float64"),
        ({"plausible_values": {"y": "x"}}, "at least two"),
        ({"plausible_values": {"score": ["x", "z"]}}, "does not use"),
        ({"relmat": {"schol": np.eye(40)}}, "Did you mean 'school'"),
        ({"relmat": {"school": np.eye(39)}}, "shape"),
        ({"relmat": {"school": np.tri(40)}}, "not symmetric"),
        ({"relmat": {"school": np.zeros((40, 40))}}, "positive diagonal"),
        ({"relmat": {"school": 1.5 * np.eye(40) - 0.5}}, "not positive semi-definite"),
        ({"relmat": {"school": np.full((40, 40), np.nan)}}, "missing or infinite"),
        ({"relmat": {"school": pd.DataFrame(np.eye(39))}}, "lacks the levels"),
        ({"relmat": {"school": pd.DataFrame(np.eye(40), columns=range(1, 41))}}, "same labels"),
    ],
)
def test_a_bad_option_is_explained(data, options, message):
    with pytest.raises(jaxpl.InputError, match=message):
        jaxpl.lmm(samples.INTERCEPT, samples.design(data), **options)


@pytest.mark.parametrize(
    ("joint", "message"), [(lambda j, k: 0 * j, "above 0"), (lambda j, k: 1 / (1 + j), "symmetric")]
)
def test_bad_known_probabilities(data, joint, message):
    with pytest.raises(jaxpl.DesignError, match=message):
        jaxpl.lmm(samples.INTERCEPT, samples.design(data, joint=joint))


def test_a_frame_is_not_a_design(data):
    with pytest.raises(jaxpl.InputError, match="must be a SurveyDesign"):
        jaxpl.lmm(samples.INTERCEPT, data)


def test_an_outcome_without_residual(data):
    with pytest.raises(jaxpl.FormulaError, match="exactly"):
        jaxpl.lmm(samples.INTERCEPT, samples.design(data.assign(y=2 * data["x"])))


def test_a_dominant_cluster_fits_with_a_warning():
    design = samples.design(samples.schools(1, [3000] + [5] * 39))
    with pytest.warns(jaxpl.DesignWarning) as caught:
        assert paper.lmm(samples.INTERCEPT, design).n_pairs == 3000 * 2999 // 2 + 390
    assert any("of the pair weight" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("estimator", "options"), [(jaxpl.glmm, {}), (jaxpl.stagewise, {"scaling": "size"})])
def test_too_many_nodes_for_a_slope(data, estimator, options):
    with pytest.raises(jaxpl.LimitError, match="Too many nodes"):
        estimator("I(y > 1) ~ x + (z | school)", samples.design(data), family="binomial", nodes=512, **options)
