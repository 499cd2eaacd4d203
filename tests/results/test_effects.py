"""Marginal effects, predictions and comparisons that could be wrong without a word."""

import re

import maketables
import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import samples


def fitted(data, fixed, **options):
    return jaxpl.lmm(f"y ~ {fixed} + (1 | school)", samples.design(data), **options)


def effects(fit, name):
    return fit.marginal_effects(name).set_index("contrast")["estimate"].to_dict()


def test_the_slope_of_a_skewed_variable(data):
    data["income"] = np.where(data["pupil"] % 10, np.round(3e6 * np.exp(data["z"])), 0)
    fit = fitted(data, "log(income + 1)")
    expected = np.average(fit.coef().iloc[1] / (data["income"] + 1), weights=data["w1"] * data["w2"])
    assert effects(fit, "income") == {"slope": pytest.approx(expected, rel=1e-3)}
    with pytest.warns(jaxpl.FormulaWarning, match="no finite slope"):
        assert list(effects(fitted(data, "sqrt(income)"), "income")) == ["+1"]


@pytest.mark.parametrize(
    ("term", "values", "label"),
    [
        ("I(q == 2)", [1, 2, 3], "2 - 1"),
        ("I(q == 0)", range(40), "0 - 1"),
        ("I(q > 1500)", [0, 1000, 2000], "+1000"),
        ("np.rint(q)", [0.2, 1.1, 2.3], "+1"),
    ],
)
def test_steps_get_a_contrast_that_is_not_zero(data, term, values, label):
    fit = fitted(data.assign(q=np.resize(values, len(data))), term)
    found = effects(fit, "q")
    assert list(found) == [label]
    assert 0.2 < found[label] / fit.coef().iloc[1] < 1 + 1e-9


def test_a_variable_inside_a_group_mean(data):
    both = fitted(data, "group_center(z, school) + group_mean(z, school)")
    assert effects(both, "z") == pytest.approx(
        dict(zip(["slope", "slope, with its group mean"], both.coef()[1:], strict=True))
    )
    alone = fitted(data, "group_mean(z, school)")
    assert effects(alone, "z") == pytest.approx({"slope, with its group mean": alone.coef().iloc[1]})


@pytest.mark.parametrize("term", ["group_center(w1, school)", "left"])
def test_what_centring_leaves_of_a_constant_is_dropped(data, term):
    data["left"] = (
        data["w1"] - data.groupby("school")["w1"].transform("sum") / np.bincount(data["school"])[data["school"]]
    )
    with pytest.warns(jaxpl.CollinearityWarning):
        assert list(fitted(data, f"x + {term}").coef().index) == ["Intercept", "x"]


def test_means_over_labels_that_restart(data):
    design = samples.design(data.assign(school=data["school"] % 10))
    with pytest.raises(jaxpl.DesignError, match=r"group_mean\(x, stratum, school\)"):
        jaxpl.lmm("y ~ group_mean(z, school) + (1 | stratum:school)", design)


@pytest.mark.parametrize("order", [["a", "b", "c"], ["c", "b", "a"]])
def test_an_empty_cell_gives_nan_whatever_the_order(data, order):
    data = data.assign(
        kind=pd.Categorical(data["kind"], order), arm=np.where((data["z"] > 0) & (data["kind"] != "a"), "t", "u")
    )
    with pytest.warns(jaxpl.CollinearityWarning):
        fit = fitted(data, "x + arm * kind")
    with pytest.warns(jaxpl.CollinearityWarning, match="so they are NaN"):
        predicted = fit.predict(pd.DataFrame({"x": 0, "arm": "t", "kind": ["a", "b"]}), effects="zero")
        by_kind = fit.marginal_effects("arm", by="kind").set_index("kind")["estimate"]
    assert predicted.isna().tolist() == [True, False]
    assert by_kind.isna().to_dict() == {"a": True, "b": False, "c": False}
    assert effects(fit, "x") == pytest.approx({"slope": fit.coef()["x"]})


def test_by_several_columns_even_one_named_like_the_tables(data):
    table = fitted(data.assign(term=data["z"] > 0), "x * kind").marginal_effects("x", by=["kind", "term"])
    assert list(table.columns[:5]) == ["term", "contrast", "kind", "by_term", "estimate"] and len(table) == 6


@pytest.mark.slow
def test_grouped_and_ungrouped_binomial_rows_agree(data):
    data["n"] = np.where(data["x"] > 0.5, 12, 2)
    data["s"] = np.random.default_rng(0).binomial(data["n"], 1 / (1 + np.exp(1 - data["y"] / 2)))
    rows = data.loc[data.index.repeat(data["n"])]
    rows = rows.assign(s=rows.groupby(level=0).cumcount() < rows["s"]).reset_index(drop=True)
    model = "s ~ x + group_mean(z, school) + (1 | school)"
    grouped = jaxpl.naive_ml(model, data, family="binomial", trials="n")
    ungrouped = jaxpl.naive_ml(model, rows, family="binomial")
    for table in (jaxpl.Fit.marginal_effects, jaxpl.Fit.r_squared):
        np.testing.assert_allclose(table(grouped)[["estimate", "se"]], table(ungrouped)[["estimate", "se"]], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [["Poor", "Fair", "Good", "Don't know"], [1, 2, 3, 9]])
def test_no_answer_in_an_ordinal_outcome(data, levels):
    data["o"] = pd.Categorical.from_codes(np.digitize(data["y"], [0, 1, 3]), levels, ordered=True)
    with pytest.raises(jaxpl.FormulaError, match="allow='codes'"):
        jaxpl.naive_ml("o ~ x + (1 | school)", data, family="ordinal")
    fit = jaxpl.naive_ml("o ~ x + (1 | school)", data, family="ordinal", allow="codes")
    assert " < ".join(map(str, levels)) in fit.summary()


def test_fits_that_do_not_mean_the_same(data):
    whole = fitted(data, "kind")
    with pytest.warns(jaxpl.DataWarning, match="reference level 'a' in 'all', but the reference level 'b' in 'part'"):
        jaxpl.compare(all=whole, part=fitted(data.replace({"kind": {"a": "b"}}), "kind"))
    with pytest.warns(jaxpl.DataWarning, match="different outcomes"):
        jaxpl.pool([whole, jaxpl.lmm("z ~ kind + (1 | school)", samples.design(data))])
    with pytest.warns(jaxpl.DataWarning, match="change in variance is left out"):
        table = jaxpl.compare(whole, fitted(data.assign(x=data["x"].mask(data["z"] > 1)), "x")).table()
    assert table.filter(like="PCV", axis=0).empty
    assert len(jaxpl.compare(whole, fitted(data, "x")).table().filter(like="PCV", axis=0)) == 2
    with pytest.warns(jaxpl.FormulaWarning, match="no odds or rate ratio"):
        whole.tidy(exponentiate=True)


def test_labels_are_text_in_latex_and_unchanged_in_html(data):
    data = data.assign(my_x=data["x"], the_kind=data["kind"].replace({"b": "R&D_5%"}), my_school=data["school"])
    fits = [jaxpl.lmm(f"y ~ {fixed} + (1 | my_school)", samples.design(data)) for fixed in ("1", "my_x * the_kind")]
    symbols = dict(maketables.symbols.SYMBOLS)
    latex = maketables.ETable(jaxpl.compare(fits).for_maketables()).make("tex")
    assert not re.search(r"(?<!\\)(_|%.*&)", latex) and r"PCV, per cent (my\_school)" in latex
    assert "(my_school)" in maketables.ETable(jaxpl.compare(fits).for_maketables(latex=False)).make("html")
    assert symbols == maketables.symbols.SYMBOLS
