"""Formulas mean what they do in R, or say that they may not."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import samples


def fit(data, terms, **options):
    return jaxpl.lmm(f"y ~ {terms} + (1 | school)", samples.design(data), **options)


@pytest.mark.parametrize(
    ("terms", "plain"),
    [
        ("I(x > 0 & odd)", "I((x > 0) * odd)"),
        ("exp10(x)", "I(10 ** x)"),
        ("x + -1", "0 + x"),
        ("log(a.b)", "log(w2)"),
        ("scale(`% girls`) + scale(`# girls`)", "scale(x) + scale(z)"),
        ("I(`a b` + 2 * `a b c`)", "I(x + 2 * z)"),
    ],
)
def test_spellings(data, terms, plain):
    data = data.assign(odd=data["pupil"] % 2, **{"a.b": data["w2"], "a b": data["x"], "a b c": data["z"]})
    data = data.assign(**{"% girls": 50 + data["x"], "# girls": 300 + data["z"]})
    samples.assert_same_fit(fit(data, terms), fit(data, plain))


@pytest.mark.parametrize(("terms", "message"), [("x + x^2", r"I\(x\^2\)"), ("sex", "Male.*male"), ("town", "Zürich")])
def test_what_is_probably_a_slip_is_refused(data, terms, message):
    data["sex"] = np.resize(["Male", "Female", "male"], len(data))
    data["town"] = np.resize(["Zürich", "Bern", "Zu\u0308rich"], len(data))
    with pytest.raises(jaxpl.FormulaError, match=message):
        fit(data, terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [("I(kind == 'd')", "a.*b.*c"), ("I(kind != 1)", "a.*b.*c"), ("poly(x, 5000)", "limit"), ("day", "date")],
)
def test_refusals(data, terms, message):
    data["day"] = [datetime.date(2020, 1, 1) + datetime.timedelta(int(area)) for area in data["area"]]
    with pytest.raises(jaxpl.InputError, match=message):
        fit(data, terms)


@pytest.mark.parametrize("terms", ["I(x - x.mean())", "I(x > np.median(x))", "group_center(x, school)"])
def test_predictions_use_the_fits_own_summaries(data, terms):
    found, new = fit(data, terms), data[data["x"] > 1]
    pd.testing.assert_series_equal(found.predict(new), found.predict()[new.index])


def test_a_term_that_cannot_be_carried_over_says_so(data):
    with pytest.raises(jaxpl.InputError, match="other rows"):
        fit(data, "I(x.rank())").predict(data.head())


def test_group_means_are_weighted_by_the_design(data):
    data["mean"] = (data["x"] * data["w2"]).groupby(data["school"]).transform("sum") / data.groupby("school")[
        "w2"
    ].transform("sum")
    samples.assert_same_fit(
        fit(data, "group_mean(x, school) + group_center(x, school)"), fit(data, "mean + I(x - mean)")
    )


def test_a_nested_model_may_name_its_terms_in_another_order(data):
    full = fit(data, "x * z + kind")
    assert full.ratio_test(fit(data, "z * x")).p_value == pytest.approx(full.ratio_test("kind").p_value)


def test_a_pattern_that_misses_a_plausible_value(data):
    data = data.assign(**{f"PV{i}MATH": data["y"] + np.sin(i * data["pupil"]) for i in range(1, 11)})
    with pytest.raises(jaxpl.InputError, match="PV10MATH"):
        fit(data, "x", plausible_values={"y": [f"PV{i}MATH" for i in range(1, 10)]})
