import numpy as np
import pytest

import jaxpl
from jaxpl.formula._build import build
from tests import samples


def meaning(formula, data):
    recipe = build(formula, data, np.ones(len(data), bool)).recipe
    return " ".join(recipe.fixed_names), [
        f"{' '.join(t.names)} | {recipe.factors[t.factor].name}" for t in recipe.terms
    ]


@pytest.mark.parametrize(
    ("formula", "fixed", "terms"),
    [
        ("y ~ x + (x | school)", "Intercept x", ["Intercept x | school"]),
        ("y ~ (0 + x | school) + x", "Intercept x", ["x | school"]),
        ("y ~ x + (-1 + x | school) - 1", "x", ["x | school"]),
        ("y ~ (1 | school) + z + (0 + x | school) + x", "Intercept z x", ["Intercept | school", "x | school"]),
        ("y~(1|school)", "Intercept", ["Intercept | school"]),
        ("y ~ 0 + ((1 | school))", "", ["Intercept | school"]),
        ("y ~ -1 + x +\n (x || school)", "x", ["Intercept | school", "x | school"]),
        ("y ~ (kind || school)", "Intercept", ["Intercept | school", "kind[T.b] | school", "kind[T.c] | school"]),
        ("y ~ (x | stratum/school)", "Intercept", ["Intercept x | stratum", "Intercept x | stratum:school"]),
        ("y ~ (1 | stratum:kind)", "Intercept", ["Intercept | stratum:kind"]),
        ("y ~ I((x > 0) | (z > 0)) + (1 | school)", "Intercept I((x > 0) | (z > 0))", ["Intercept | school"]),
        (
            "y ~ I(kind == 'a+(b|c)') + (x + z)^2 + (1 | school)",
            "Intercept I(kind == 'a+(b|c)') x z x:z",
            ["Intercept | school"],
        ),
        (
            "np.abs(y) ~ factor(stratum > 1) + offset(z) + (1 | school)",
            "Intercept factor(stratum > 1)[T.True]",
            ["Intercept | school"],
        ),
    ],
)
def test_formulas_mean_what_they_do_in_lme4(data, formula, fixed, terms):
    if "a+(b|c)" in formula:
        data["kind"] = data["kind"].replace({"a": "a+(b|c)"})
    assert meaning(formula, data) == (fixed, terms)


def test_no_level_or_column_is_lost_to_its_name(data):
    data["kind"] = data["kind"].replace({"a": "A", "b": "__b"})
    fixed, _ = meaning("y ~ kind + I(1 * (kind == '__b')):x + (1 | school)", data)
    assert fixed == "Intercept kind[T.__b] kind[T.c] I(1 * (kind == '__b')):x"
    for change, message in (({"Intercept": data["x"]}, "both called"), ({"Intercept": [1, "1"] * 115}, "one type")):
        with pytest.raises(jaxpl.FormulaError, match=message):
            meaning("y ~ Intercept + (1 | school)", data.assign(**change))


def test_a_caret_is_a_power_as_in_r(data):
    matrices = build("y ~ 0 + I(area^2) + (1 | school)", data, np.ones(len(data), bool)).matrices
    np.testing.assert_array_equal(matrices.x[:, 0], data["area"] ** 2)


def test_any_column_name_works_in_backticks(data):
    data = data.rename(columns={"y": "note.é", "x": "a | b + c", "z": "it's (z", "school": "école: no/1"})
    found = meaning("`note.é` ~ `a | b + c` + center(`a | b + c`) + (`it's (z` | `école: no/1`)", data)
    assert found == ("Intercept a | b + c center(`a | b + c`)", ["Intercept it's (z | école: no/1"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "no random term"),
        ("x + (1 | school)", "needs an outcome"),
        ("y ~ x + 1 | school", "its own brackets"),
        ("y ~ x * (1 | school) + (1 | area)", "Cannot"),
        ("y ~ x + (1 | school", "never closed"),
        ("y ~ x + (1 | school))", "closes nothing"),
        ("y ~ x + (1 | school) +", "nothing after it"),
        ("y ~ x - (1 | school)", "cannot be subtracted"),
        ("y ~ (1 | school + area)", "must be a column name"),
        ("y ~ (0 | school)", "has no effects"),
        ("y ~ (1 | school) + (1 | school)", "'Intercept' of 'school' is repeated"),
        ("y ~ (1 | school) + (x | school)", "repeated"),
        ("y + x ~ (1 | school)", "one column"),
        ("y ~ y + (1 | school)", "also a predictor"),
        ("y ~ kinds + (1 | school)", "no column 'kinds'.*Did you mean 'kind'"),
        ("y ~ log(W1) + (1 | school)", "Did you mean 'w1'"),
        ("y ~ x + (1 | School)", "Did you mean 'school'"),
        ("y ~ log(x) + (1 | school)", r"'log\(x\)' is infinite or undefined in rows"),
        ("y ~ nonsense(x) + (1 | school)", "Cannot evaluate"),
        (None, "must be a string"),
    ],
)
def test_a_bad_formula_is_explained(data, formula, message):
    with pytest.raises(jaxpl.FormulaError, match=message):
        jaxpl.lmm(formula, samples.design(data))


@pytest.mark.parametrize(
    "model",
    [
        "x + " * 6000 + "(1 | school)",
        "(" * 50 + "x" + ")" * 50 + " + (1 | school)",
        "*".join(f"I(x + {i})" for i in range(40)) + " + (1 | school)",
        "(x + z + w1 + w2)**500 + (1 | school)",
        "C(pupil):C(area) + (1 | school)",
        "(C(pupil) | school)",
    ],
    ids=["length", "nesting", "products", "power", "fixed columns", "random columns"],
)
def test_limits_are_refused_at_once(data, model):
    with pytest.raises(jaxpl.LimitError, match="the limit is"):
        jaxpl.lmm(f"y ~ {model}", samples.design(data))


def test_hundreds_of_terms_are_within_the_limits(data):
    fixed, _ = meaning("y ~ " + " + ".join(f"I(x*{i})" for i in range(1, 600)) + " + (1 | school)", data)
    assert fixed.count("I(") == 599
