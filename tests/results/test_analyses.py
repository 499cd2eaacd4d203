"""What a paper does with several fits: the same rows, criteria, imputations, joint errors and simple slopes."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import samples
from tests.html_table import html_rows

FORMULAS = {"Null": "y ~ (1 | school)", "Full": "y ~ x + kind + (1 | school)"}


@pytest.fixture(scope="module")
def design():
    return samples.design(samples.schools())


@pytest.fixture(scope="module")
def fits(design):
    return jaxpl.lmm(FORMULAS, design)


def test_a_dictionary_of_formulas_is_fitted_to_the_same_rows(data):
    design = samples.design(data.assign(x=data["x"].mask(data["pupil"] % 9 == 0)))
    fits = jaxpl.lmm(FORMULAS, design)
    samples.assert_same_fit(fits["Null"], jaxpl.lmm(FORMULAS["Null"], design.subset("pupil % 9 != 0")))


def test_criteria_follow_the_fit_and_not_the_weights_scale(data, fits):
    null, full = (fit.criteria() for fit in fits.values())
    assert null["aic"] > full["aic"] == pytest.approx(full["deviance"] + 2 * full["parameters"])
    rescaled = jaxpl.lmm(FORMULAS["Full"], samples.design(data.assign(w1=1000 * data["w1"])))
    np.testing.assert_allclose(rescaled.criteria(), full, rtol=1e-5)


def test_without_a_variance_the_pairwise_deviance_is_the_single_level_one(data):
    design = samples.design(data.assign(y=data["x"] + (-1) ** data["pupil"], w2=1.0))
    fit = jaxpl.lmm("y ~ x + (1 | school)", design)
    assert fit.singular
    assert fit.criteria()["deviance"] == pytest.approx(jaxpl.glm("y ~ x", design).criteria()["deviance"])


def test_the_table_has_references_changes_in_variance_and_fit(fits):
    rows = html_rows(jaxpl.compare(fits).to_html())
    null, full = (fit.varcomp()["estimate"].to_numpy() for fit in fits.values())
    assert rows["kind: a"] == ["", "", "Ref.", ""]
    assert [rows[f"PCV, % ({level})"][2].replace("\N{MINUS SIGN}", "-") for level in ("school", "Residual")] == [
        f"{change:.1f}" for change in 100 * (1 - full / null)
    ]
    assert rows["AIC"][2] == f"{fits['Full'].criteria()['aic']:,.1f}"
    assert rows["R² (marginal)"][2] == f"{fits['Full'].r_squared()['estimate'].iloc[0]:.2f}"
    assert "kind: a" not in html_rows(jaxpl.compare(fits).to_html(references=False))


def test_two_estimators_have_no_change_in_variance_and_no_aic(design, fits):
    text = jaxpl.compare(fits["Null"], jaxpl.naive_ml(FORMULAS["Full"], design)).to_html()
    assert "ICC" in text and "PCV" not in text and "AIC" not in text


def test_tables_and_plots_take_the_files_labels(survey_files):
    men = jaxpl.surveys.dhs(survey_files / "ZZMR61FL.DTA")
    fit = jaxpl.glmm("mv781 ~ mv190 + (1 | mv001)", men, family="binomial")
    text = jaxpl.compare(pickle.loads(pickle.dumps(fit))).to_html(exponentiate=True)
    assert "poorer" not in jaxpl.compare(fit).to_html() and "poorer" in jaxpl.compare(fit).to_html(references=True)
    assert "Odds ratio" in text and "Wealth index: poorer" in text and "mv190" not in text
    (axes,) = fit.plot(exponentiate=True).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        "Wealth index: poorer (ref.)",
        "Wealth index: richer",
    ]
    assert axes.get_xscale() == "log"
    assert len(fit.plot("residuals").axes) == 2


def test_a_poisson_model_of_two_levels_gives_prevalence_ratios(survey_files):
    men = jaxpl.surveys.dhs(survey_files / "ZZMR61FL.DTA")
    shares = jaxpl.describe(men, "mv781", "mv190").tidy().query("level == 'yes'").set_index("group")["estimate"]
    single = jaxpl.glm("mv781 ~ mv190", men, family="poisson")
    assert np.exp(single.coef().iloc[1]) == pytest.approx(shares["richer"] / shares["poorer"], rel=1e-5)
    text = jaxpl.compare(jaxpl.glmm("mv781 ~ mv190 + (1 | mv001)", men, family="poisson")).to_html(exponentiate=True)
    assert "Prevalence ratio" in text and "ICC" not in text


def test_no_legend_covers_data(fits):
    figure = fits["Full"].margins(at="x", by="kind").plot(labels={"x": "Age", "kind[a]": "First"})
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.get_legend().get_window_extent().x0 >= axes.get_window_extent().x1
    assert (axes.get_xlabel(), axes.get_legend().get_texts()[0].get_text()) == ("Age", "First")


def test_a_list_of_designs_is_pooled(data):
    designs = [samples.design(data.assign(x=data["x"].mask(data["pupil"] % 5 == 0, k / 3))) for k in range(3)]
    each = [jaxpl.lmm(samples.INTERCEPT, design) for design in designs]
    samples.assert_same_fit(jaxpl.lmm(samples.INTERCEPT, designs), jaxpl.pool(each))


@pytest.mark.parametrize("by_replicates", [False, True])
def test_joint_errors_count_what_two_fits_share(data, design, by_replicates):
    """The second slope is twice the first, so their product has the error of twice a square."""
    one, other = (jaxpl.lmm(f"{y} ~ x + (1 | school)", design) for y in ("y", "I(2 * y)"))
    if by_replicates:
        one, other = (fit.resample(design.replicates("jackknife")) for fit in (one, other))
    both = jaxpl.joint({"a": one, "b": other})
    found = both.derive(lambda p: {"gap": p["b"].coef["x"] - p["a"].coef["x"]})
    assert found["se"].item() == pytest.approx(one.se()["x"], rel=1e-3)
    with pytest.raises(jaxpl.InputError, match="different PSUs"):
        jaxpl.joint({"a": one, "b": jaxpl.lmm(samples.INTERCEPT, samples.design(data.iloc[4:]))})


def test_simple_slopes_and_margins_along_a_group_mean(design):
    mean = "group_mean(x, school)"
    plain = jaxpl.lmm(f"y ~ x + {mean} + (1 | school)", design)
    centred = jaxpl.lmm(f"y ~ group_center(x, school) + center({mean}) + (1 | school)", design)
    at = {"x": [0, 1], mean: [-0.3, 0.3]}
    np.testing.assert_allclose(plain.margins(at)["estimate"], centred.margins(at)["estimate"], atol=1e-5)
    fit = jaxpl.lmm(f"y ~ z * {mean} + (1 | school)", design)
    slopes = fit.marginal_effects("z", at={mean: at[mean]})["estimate"]
    np.testing.assert_allclose(slopes, fit.coef()["z"] + np.array(at[mean]) * fit.coef().iloc[-1])


def test_pairwise_contrasts(fits):
    a, b, c = fits["Full"].margins("kind")["estimate"]
    found = fits["Full"].margins("kind", contrast="pairwise")
    np.testing.assert_allclose(found["estimate"], [b - a, c - a, c - b])
    assert found["se"][0] == pytest.approx(fits["Full"].se()["kind[T.b]"])


def test_relevel_cut_and_natural_splines(data, design):
    def fitted(terms):
        return jaxpl.glm(f"y ~ {terms}", design)

    plain, moved = fitted("kind").coef(), fitted("relevel(kind, 'b')").coef()
    assert moved.iloc[1] == pytest.approx(-plain["kind[T.b]"])
    bands = pd.cut(data["x"], [-9, 0, 1, 9])
    weighted = (data["y"] * design.weights).groupby(bands, observed=True).transform("sum")
    total = pd.Series(design.weights).groupby(bands, observed=True).transform("sum")
    np.testing.assert_allclose(fitted("cut(x, [-9, 0, 1, 9])").predict(), weighted / total, rtol=1e-5)
    with pytest.raises(jaxpl.FormulaError, match="Widen the breaks"):
        fitted("cut(x, [0, 1, 9])")
    spline = fitted("ns(x, 3)")
    far = spline.predict(pd.DataFrame({"x": [10.0, 11, 12]}))
    assert len(spline.coef()) == 4 and np.diff(far, 2) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("populations", "share"), [(None, 0.5), ({"AA": 3e6, "BB7": 1e6}, 0.25)])
def test_pooled_countries_count_by_their_populations(populations, share):
    men = samples.read("survey_dhs").assign(mv000="AA6")
    other = men.assign(mv000="BB7", mv012=men["mv012"] + 4, mv005=3 * men["mv005"])
    both = jaxpl.surveys.dhs([men, other], populations=populations)
    alone = jaxpl.describe(jaxpl.surveys.dhs(men), "mv012").tidy()["estimate"].item()
    assert jaxpl.describe(both, "mv012").tidy()["estimate"].item() == pytest.approx(alone + 4 * share)
    assert both.df == 2 * jaxpl.surveys.dhs(men).df
    with pytest.raises(jaxpl.DesignError, match="codes of their own"):
        jaxpl.surveys.dhs([men, men])
