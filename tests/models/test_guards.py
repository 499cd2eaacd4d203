"""Data that would give a wrong number are refused, and ordinary data that look a little like them are not."""

import numpy as np
import pandas as pd
import pytest

import jaxpl
from jaxpl.expressions._doubts import special_codes
from tests import samples

GENERATOR = np.random.default_rng(0)
SCALE, SCORES = GENERATOR.integers(1, 6, 1000), GENERATOR.normal(10, 2, 1000)


def with_codes(values, *codes):
    return pd.Series([*values, *np.repeat(codes, 20)], name="x")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (SCALE, [9]),
        (SCALE, [98, 99]),
        (SCALE, [-9, -8]),
        (SCALE, [-1]),
        (SCORES, [999999]),
        (SCORES, [-99, 99]),
        (GENERATOR.uniform(15, 49, 1000).round(), [97, 98]),
        (GENERATOR.uniform(40, 200, 1000), [7777, 9999]),
    ],
)
def test_codes_that_lie_apart_are_found(values, codes):
    assert special_codes(with_codes(values, *codes), {}).values == codes


@pytest.mark.parametrize(
    "values",
    [
        GENERATOR.integers(0, 100, 1000),
        GENERATOR.integers(1, 10, 1000),
        GENERATOR.integers(-9, 10, 1000),
        GENERATOR.poisson(2.5, 1000),
        GENERATOR.normal(70, 15, 1000).round().clip(max=99),
        np.tile([0, 1, 2, 3, 9], 200),
        np.tile([-1, 1], 500),
        np.tile([0, 9], 500),
    ],
)
def test_ordinary_values_are_no_codes(values):
    assert special_codes(pd.Series(values, name="x"), {}).values == []


def test_a_code_is_refused_unless_it_is_dealt_with(data):
    design = samples.design(data.assign(x=data["x"].where(data["pupil"] % 20 > 0, 999)))
    for estimator in (jaxpl.lmm, jaxpl.naive_ml):
        with pytest.raises(jaxpl.FormulaError, match=r"'x'.*999.*missing=.*allow='codes'"):
            estimator(samples.INTERCEPT, design)
    assert jaxpl.lmm(samples.INTERCEPT, design, allow="codes").n_obs == 230
    assert jaxpl.lmm(samples.INTERCEPT, design.subset("x != 999")).n_obs == 218
    assert jaxpl.lmm("y ~ x + I(x == 999) + (1 | school)", design).coef()["x"] == pytest.approx(1, abs=0.3)


def test_dont_know_is_no_rank(data):
    levels = ["low", "middle", "high", "don't know"]
    design = samples.design(data.assign(y=pd.Categorical.from_codes(data["pupil"] % 4, levels, ordered=True)))
    with pytest.raises(jaxpl.FormulaError, match="would rank"):
        jaxpl.glmm(samples.INTERCEPT, design, family="ordinal")


def test_an_agencys_undeclared_code_is_missing():
    pupils = samples.read("survey_timss")
    is_coded = np.arange(len(pupils)) % 17 == 0
    coded, blank = (
        jaxpl.lmm("BSMMAT01 ~ BSBGHER + (1 | IDSCHOOL)", jaxpl.surveys.timss(pupils.assign(BSBGHER=values)))
        for values in (pupils["BSBGHER"].mask(is_coded, 999999), pupils["BSBGHER"].mask(is_coded))
    )
    samples.assert_same_fit(coded, blank)
    assert "Missing by the survey's rule" in coded.summary()


def test_labels_that_restart_or_are_spelt_twice(data):
    design = samples.design(data.assign(school=data["school"] % 10))
    with pytest.raises(jaxpl.DesignError, match="group by stratum:school"):
        jaxpl.lmm(samples.INTERCEPT, design)
    with pytest.raises(jaxpl.DesignError, match="share one mean"):
        jaxpl.lmm("y ~ group_mean(x, school) + (1 | stratum:school)", design)
    whole = jaxpl.lmm("y ~ x + z + (1 | stratum:school)", design)
    samples.assert_same_fit(whole, jaxpl.lmm(samples.INTERCEPT, samples.design(data)))
    misspelt = samples.design(data.assign(kind=data["kind"].map({"a": "Urban", "b": "Rural", "c": "urban"})))
    with pytest.raises(jaxpl.FormulaError, match="spelling"):
        jaxpl.lmm("y ~ kind + (1 | school)", misspelt)
    assert len(jaxpl.lmm("y ~ kind + (1 | school)", misspelt, allow="labels").coef()) == 3


@pytest.mark.parametrize("term", ["x^2", "x + x^2", "z - x"])
def test_arithmetic_that_a_formula_would_ignore(data, term):
    with pytest.raises(jaxpl.FormulaError, match=r"I\("):
        jaxpl.lmm(f"y ~ {term} + (1 | school)", samples.design(data))


def waves(chance_of_leaving):
    generator = np.random.default_rng(1)
    y = 0.5 * np.arange(5) + generator.normal(size=(600, 1)) + generator.normal(size=(600, 5))
    stays = generator.random(y.shape) > chance_of_leaving(y - 0.5 * np.arange(5))
    is_seen = np.column_stack([np.ones(600, bool), np.cumprod(stays, 1)[:, :-1] > 0])
    person, wave = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"person": person, "wave": wave, "y": y.ravel(), "w": 2.0 + person % 3})
    return jaxpl.SurveyDesign(data[is_seen.ravel()], "person", weights="w")


def test_dropout_is_refused_only_if_it_follows_the_outcome():
    model, after_a_low_score = "y ~ wave + (1 | person)", waves(lambda y: 0.05 + 0.5 * (y < -0.5))
    with pytest.raises(jaxpl.DesignError, match=r"'wave'.*wave_weights.*stagewise"):
        jaxpl.lmm(model, after_a_low_score)
    allowed = jaxpl.lmm(model, after_a_low_score, allow="dropout")
    assert allowed.n_obs == jaxpl.stagewise(model, after_a_low_score, scaling="size").n_obs
    at_random = jaxpl.lmm(model, waves(lambda y: 0.2))
    assert abs(at_random.coef()["wave"] - 0.5) < 2.5 * at_random.se()["wave"]


def test_rows_that_end_at_the_event_are_refused():
    generator = np.random.default_rng(2)
    times = generator.geometric(0.25, 400)
    person = np.repeat(np.arange(400), np.minimum(times, 6))
    data = pd.DataFrame({"person": person, "school": person // 10, "x": generator.normal(size=400)[person]})
    data["period"] = data.groupby("person").cumcount() + 1
    design = jaxpl.SurveyDesign(data.assign(event=data["period"] == times[person]), "school")
    with pytest.raises(jaxpl.DesignError, match=r"'period'.*had the event"):
        jaxpl.glmm("event ~ x + (1 | school)", design, family="binomial")


def test_a_guard_is_named_exactly(data):
    with pytest.raises(jaxpl.InputError, match="'codes', 'dropout'"):
        jaxpl.lmm(samples.INTERCEPT, samples.design(data), allow="all")
