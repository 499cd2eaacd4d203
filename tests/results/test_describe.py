"""Descriptions and single-level models, against R's survey package."""

import pickle

import docx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special

import jaxpl
from jaxpl.cli import main
from tests import samples

R = pd.read_csv(samples.DATA / "analysis_values.csv").groupby(["errors", "oldest", "what"])["value"].agg(list)
CASES = pytest.mark.parametrize(("errors", "oldest"), R.index.droplevel("what").unique())


@pytest.fixture(scope="module")
def men():
    data = samples.read("survey_dhs").query("mv022 < 7")
    return jaxpl.surveys.dhs(data.astype({"mv106": "category", "mv025": "category"}))


@CASES
def test_a_description_is_r_surveys(men, errors, oldest):
    replicates = errors == "jackknife" and men.replicates("jackknife")
    table = jaxpl.describe(men.subset(f"mv012 <= {oldest}"), ["mv106", "mv012"], "mv025", replicates=replicates)
    expected = R[errors, oldest]
    by_group = table.tidy().query("group != 'All'").groupby("variable")
    for variable, what in ("mv106", "shares"), ("mv012", "means"):
        np.testing.assert_allclose(
            by_group.get_group(variable)[["estimate", "se"]].T.stack(), expected[what], rtol=1e-8
        )
    tests = table.tests()
    np.testing.assert_allclose(tests.loc["mv106", ["statistic", "df_numerator"]].tolist(), expected["Rao-Scott"])
    np.testing.assert_allclose(tests.loc["mv012", "statistic"], expected["Wald"])


@CASES
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_single_level_model_is_r_surveys(men, errors, oldest, family):
    fit = jaxpl.glm("mv714 ~ mv012 + mv025", men.subset(f"mv012 <= {oldest}"), family=family, small_sample=False)
    fit = fit.resample(men.replicates("jackknife")) if errors == "jackknife" else fit
    np.testing.assert_allclose([*fit.coef(), *fit.se()], R[errors, oldest, family], rtol=1e-4)


def test_a_single_level_multinomial_model_gives_back_each_groups_shares(men):
    fit = jaxpl.glm("mv106 ~ mv025", men, family="multinomial", small_sample=False)
    shares = jaxpl.describe(men, "mv106", "mv025").tidy().query("group != 'All'")
    margins = fit.margins(by="mv025")
    for name in "estimate", "se":
        np.testing.assert_allclose(np.sort(margins[name]), np.sort(shares[name]), rtol=1e-4)


def test_a_single_level_deviance_has_weights_of_mean_one(men):
    fit = jaxpl.glm("mv714 ~ mv012", men, family="binomial")
    eta = fit.predict(scale="link") * (2 * men.data["mv714"] - 1)
    expected = -2 * (men.weights / men.weights.mean()) @ special.log_expit(eta)
    assert fit.criteria()["deviance"] == pytest.approx(expected)


def test_plausible_values_are_pooled_by_rubins_rules():
    pupils = jaxpl.surveys.timss(samples.read("survey_timss"))
    pooled = jaxpl.describe(pupils, "BSMMAT", replicates=True).tidy().iloc[0]
    each = jaxpl.describe(pupils, [f"BSMMAT0{k}" for k in range(1, 6)], replicates=True).tidy()
    assert pooled["estimate"] == pytest.approx(each["estimate"].mean())
    assert pooled["se"] ** 2 == pytest.approx((each["se"] ** 2).mean() + 1.2 * each["estimate"].var())


def test_every_format_keeps_text_as_text(data, tmp_path):
    odd = r"=1+2 <b> 50% & \x"
    table = jaxpl.describe(samples.design(data.replace({"kind": {"c": odd}})), ["kind", "x"], "stratum")
    assert "&lt;b&gt;" in table.to_html() and r"50\% \&" in table.to_latex()
    table.to_docx(tmp_path / "one.docx")
    assert odd in [cell.text for cell in docx.Document(tmp_path / "one.docx").tables[0].columns[0].cells]
    table.to_excel(tmp_path / "one.xlsx")
    assert odd in pd.read_excel(tmp_path / "one.xlsx").iloc[:, 0].tolist()
    assert pickle.loads(pickle.dumps(table)).to_html() == table.to_html()


def test_the_command_line_describes(survey_files):
    arguments = [str(survey_files / "ZZMR61FL.DTA"), "--survey", "dhs", "--columns", "mv190,mv012", "--by", "mv025"]
    result = CliRunner().invoke(main, ["describe", *arguments])
    assert (result.exit_code, result.stderr) == (0, "")
    assert all(word in result.stdout for word in ("Wealth index, %", "poorer", "urban", "Mean"))


def test_a_group_spelt_in_two_ways_is_refused(data):
    design = samples.design(data.assign(kind=data["kind"].map({"a": "Urban", "b": "Rural", "c": "urban"})))
    with pytest.raises(jaxpl.InputError, match="spelling"):
        jaxpl.describe(design, "x", by="kind")
    groups = jaxpl.describe(design, "x", by="kind", allow="labels").tidy()["group"]
    assert set(groups) == {"All", "Rural", "Urban", "urban"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: jaxpl.describe(design, "kinds"), "Did you mean 'kind'"),
        (lambda design: jaxpl.describe(design, "x", by="pupil"), "Is the grouping an id"),
        (lambda design: jaxpl.describe(design, "x").tests(), "Give by"),
        (lambda design: jaxpl.lmm("y ~ x", design), "glm"),
        (lambda design: jaxpl.glm(samples.INTERCEPT, design), "lmm or glmm"),
    ],
)
def test_refusals_name_the_cause(data, call, message):
    with pytest.raises(jaxpl.InputError, match=message):
        call(samples.design(data))
