import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import samples


def spoiled(data, name, value, row=7):
    return data.assign(
        **{name: data[name].astype(object if isinstance(value, str) else float).mask(data.index == row, value)}
    )


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("w2", -1, r"'w2' is negative in row 7"),
        ("w2", np.nan, r"'w2' is missing in row 7"),
        ("w1", np.inf, r"'w1' is infinite in row 7"),
        ("w2", "heavy", r"'w2' must be numeric, but holds 'heavy' \(row 7\)"),
        ("school", np.nan, r"id 'school' is missing in row 7"),
        ("school", " ", r"id 'school' is missing in row 7"),
        ("stratum", np.nan, r"stratum 'stratum' is missing in row 7"),
        ("w1", 99, r"'w1' varies within the units of stage 1 \(school = 1\)"),
    ],
)
def test_a_bad_cell_is_named(data, name, value, message):
    with pytest.raises(jaxpl.DesignError, match=message):
        samples.design(spoiled(data, name, value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": ["w2", "w1"]}, "wrong order"),
        ({"weights": "w2"}, "final weight.*from_final_weights"),
        ({"ids": "school", "weights": "w2"}, "final weight.*from_final_weights"),
        ({"ids": "school"}, "Each stage needs an id"),
        ({"ids": ["shcool", "pupil"]}, "Did you mean 'school'"),
        ({"probs": ["w1", "w2"]}, "not both"),
        ({"weights": None, "probs": ["w1", "w2"]}, "above 1"),
        ({"weights": None, "fpc": ["w1", "w2"]}, "below the number of sampled"),
        ({"weights": np.ones(230)}, "column names"),
        ({"strata": "school"}, "at least two PSUs"),
        ({"joint": "exact"}, "joint must be one of"),
        ({"joint": np.ones((3, 3))}, "shape"),
        ({"lonely_psu": "drop"}, "lonely_psu must be one of"),
    ],
)
def test_a_bad_argument_is_explained(data, options, message):
    with pytest.raises(jaxpl.InputError, match=message):
        samples.design(data, **options)


def test_a_lonely_psu_is_named_with_the_choices():
    with pytest.raises(jaxpl.DesignError, match=r"NZL0102.*'adjust', 'average', 'remove' or 'certainty'"):
        jaxpl.SurveyDesign(jaxpl.datasets.pisa_nz(), **samples.PISA | {"strata": "STRATUM"})


def test_total_weights_are_recognised():
    data, stages = jaxpl.datasets.pisa_nz(), samples.PISA | {"weights": ["W_FSCHWT", "W_FSTUWT"]}
    with pytest.warns(jaxpl.DesignWarning, match="conditional=False"):
        jaxpl.SurveyDesign(data, **stages)
    np.testing.assert_allclose(jaxpl.SurveyDesign(data, **stages, conditional=False).weights, data["W_FSTUWT"])


def test_a_final_weight_beside_population_sizes_is_not_taken_for_a_stage_weight():
    data = jaxpl.datasets.apiclus2()
    np.testing.assert_allclose(
        jaxpl.SurveyDesign(data, ["dnum", "snum"], weights="pw", fpc=["fpc1", "fpc2"]).weights, data["pw"]
    )


def test_a_stage_without_a_weight_is_taken_as_complete_with_a_warning(data):
    with pytest.warns(jaxpl.DesignWarning, match="No weight was given for 'pupil'"):
        np.testing.assert_array_equal(samples.design(data, weights="w1").weights, data["w1"])


def test_the_design_is_immutable_and_describes_itself(data):
    design = samples.design(data)
    data.loc[:, "y"] = 0.0
    del design.data["y"]
    assert design.data["y"].std() > 0
    with pytest.raises(AttributeError):
        design.df = 3
    assert "Stage 1: 40 school in 4 strata (stratum); weight w1; Hájek" in repr(design)
    assert design.df == 36


def test_a_subset_keeps_the_whole_design(data):
    inside = (data["z"] > -1) & (data["school"] > 3)
    expected = jaxpl.lmm(samples.SLOPES, samples.design(data.assign(y=data["y"].where(inside))))
    for choice in ("z > -1 and school > 3", inside, inside[::-1], inside.to_numpy()):
        samples.assert_same_fit(jaxpl.lmm(samples.SLOPES, samples.design(data).subset(choice)), expected)
    assert abs(jaxpl.lmm(samples.SLOPES, samples.design(data[inside])).se() / expected.se() - 1).max() > 1e-3


@pytest.mark.parametrize("choice", ["nope > 1", "z", "z > 99", [True, False], pd.Series([True] * 230, range(1, 231))])
def test_a_bad_subset_is_refused(data, choice):
    with pytest.raises(jaxpl.InputError, match=r"subset"):
        samples.design(data).subset(choice)


@pytest.mark.filterwarnings("ignore::jaxpl.DesignWarning")
@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_final_weights_are_split_between_the_stages(data, share):
    data["final"] = data["w1"] * data["w2"]
    fit = jaxpl.lmm(
        samples.SLOPES,
        jaxpl.SurveyDesign.from_final_weights(data, "school", "final", cluster_share=share, strata="stratum"),
    )
    data["w1"] = data.groupby("school")["final"].transform("mean") ** share
    data["w2"] = data["final"] / data["w1"]
    samples.assert_same_fit(fit, jaxpl.lmm(samples.SLOPES, samples.design(data, joint="independent")))
    assert "approximation" in fit.summary()


def test_the_cluster_share_lies_between_0_and_1(data):
    with pytest.raises(jaxpl.DesignError, match="from 0 to 1"):
        jaxpl.SurveyDesign.from_final_weights(data, "school", "w2", cluster_share=2)


def test_requests_that_would_exhaust_memory_are_refused():
    rows = np.arange(100_000)
    design = jaxpl.SurveyDesign(pd.DataFrame({"psu": rows // 20, "k": rows % 50_000}), "psu")
    with pytest.raises(jaxpl.LimitError, match="Too many domains"):
        design.split("k")
    with pytest.raises(jaxpl.LimitError, match="rows times replicates"):
        design.replicates("bootstrap", n=100_000, seed=1).to_frame()
