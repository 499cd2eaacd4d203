"""Marginal effects, shares of variance, and the table for a paper."""

import maketables
import numpy as np
import pytest
from scipy import stats

import jaxpl
from tests import samples
from tests.surveys.files import R

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("reporting")]


@pytest.fixture(scope="module")
def men():
    men = samples.read("survey_dhs").assign(rural=lambda d: d["mv025"] - 1)
    return men.assign(
        even=men["mv012"] + 35 * (1 - men.index % 2) > 54, region=men["mv024"].map({1: "n", 2: "c", 3: "s"})
    )


@pytest.fixture(scope="module")
def fits(men):
    design = jaxpl.surveys.dhs(men, cluster_share=1)
    terms = {"null": "1", "full": "log(mv012) * rural + region"}
    return {
        name: jaxpl.glmm(f"mv714 ~ {own} + (1 | mv001)", design, family="binomial", efficient=True)
        for name, own in terms.items()
    }


def test_marginal_effects_are_finite_differences_of_predictions(men, fits):
    def mean(rows=men, **changes):
        return np.average(fits["full"].predict(rows.assign(**changes), effects="marginal"), weights=rows["mv005"])

    def slope(rows):
        return (mean(rows, mv012=rows["mv012"] + 1e-3) - mean(rows, mv012=rows["mv012"] - 1e-3)) / 2e-3

    expected = [slope(men), mean(rural=1) - mean(rural=0), *(mean(region=r) - mean(region="c") for r in "ns")]
    np.testing.assert_allclose(fits["full"].marginal_effects()["estimate"], expected, rtol=1e-5)
    by_group = fits["full"].marginal_effects("mv012", by="rural")["estimate"]
    np.testing.assert_allclose(by_group, [slope(rows) for _, rows in men.groupby("rural")], rtol=1e-5)


def test_without_cluster_variance_they_are_those_of_rs_weighted_logistic_regression(men):
    design = jaxpl.surveys.dhs(men.query("mv022 < 7"), cluster_share=1)
    fit = jaxpl.glmm("even ~ mv012 + rural + (1 | mv001)", design, family="binomial", cluster_weighting="rows")
    assert fit.varcomp()["estimate"].item() == pytest.approx(0, abs=1e-10)
    np.testing.assert_allclose((fit.coef() - R["margins"]["beta"]) / R["margins"]["se"], 0, atol=1e-4)
    effects = fit.marginal_effects()
    np.testing.assert_allclose(effects["estimate"], [R["margins"]["slope"], R["margins"]["contrast"]], rtol=1e-4)
    assert effects["se"][1] == pytest.approx(R["margins"]["contrast_se"], rel=0.05)


def test_their_errors_by_replicates_are_near_those_by_autodiff(men, fits):
    resampled = fits["full"].resample(jaxpl.surveys.dhs(men, cluster_share=1).replicates("jackknife"))
    np.testing.assert_allclose(resampled.marginal_effects()["se"], fits["full"].marginal_effects()["se"], rtol=0.1)


def test_the_median_odds_ratio_and_r_squared(men, fits):
    fit = fits["full"]
    ends, columns = (
        fit.varcomp().loc[0, ["estimate", "ci_low", "ci_high"]].astype(float),
        ["estimate", "ci_low", "ci_high"],
    )
    np.testing.assert_allclose(
        fit.median_odds_ratio().loc["mv001", columns], np.exp(np.sqrt(2 * ends) * stats.norm.ppf(0.75))
    )
    fixed = np.cov(fit.predict(effects="zero", scale="link"), aweights=men["mv005"], ddof=0)
    shares = fit.r_squared()
    np.testing.assert_allclose(
        shares["estimate"], np.array([fixed, fixed + ends.iloc[0]]) / (fixed + ends.iloc[0] + np.pi**2 / 3)
    )
    assert ((shares["ci_low"] >= 0) & (shares["ci_low"] < shares["estimate"]) & (shares["ci_high"] < 1)).all()


def test_the_table_for_a_paper(men, fits):
    table = jaxpl.compare(fits).table(exponentiate=True).xs("estimate", axis=1, level=1)
    variances = [fit.varcomp()["estimate"].item() for fit in fits.values()]
    assert table.loc["rural", "full"] == pytest.approx(np.exp(fits["full"].coef()["rural"]))
    assert table.loc["PCV, % (mv001)", "full"] == pytest.approx(100 * (1 - variances[1] / variances[0]))
    assert table.loc[["Rows", "Groups (mv001)"], "null"].tolist() == [len(men), 61]


def test_maketables_renders_fits_and_comparisons(fits):
    latex = maketables.ETable(list(fits.values())).make("tex")
    assert f"{fits['full'].coef()['rural']:.3f}" in latex
    html = maketables.ETable(jaxpl.compare(fits).for_maketables(exponentiate=True)).make("gt").as_raw_html()
    assert all(label in html for label in ("Median odds ratio", "ICC", "PCV"))


def test_the_plot_of_predictions_has_a_line_and_a_band_for_each_group(fits):
    (axes,) = fits["full"].plot("predictions", along="mv012", by="rural").axes
    assert (len(axes.lines), len(axes.collections)) == (2, 2)
    assert (np.diff(axes.lines[0].get_ydata()) > 0).all()
