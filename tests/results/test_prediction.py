import json

import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import dense, paper, samples

LME4 = json.loads((samples.DATA / "r_values.json").read_text())


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("slopes", "y ~ x + (1 + x | school)"),
        ("crossed", "y ~ x + (1 + x | school) + (1 | area) + (1 | district)"),
        ("logit", "yes ~ x + (1 | g)"),
    ],
)
def test_group_effects_match_lme4_at_its_parameters(name, formula):
    if name == "logit":
        fit = paper.glmm(formula, jaxpl.SurveyDesign(samples.read("twins"), "g"), family="binomial")
    else:
        fit = paper.lmm(formula, jaxpl.SurveyDesign(samples.read("three_stage"), "district"))
    theirs = {
        (row["grp"], *(term.strip("()") for term in (row["var1"] or "", row["var2"] or row["var1"] or ""))): row["vcov"]
        for row in LME4[name]["components"]
    }
    parameters = LME4[name]["beta"] + [theirs[row[:3]] for row in fit.varcomp().itertuples(index=False)]
    effects = fit.ranef(parameters=parameters).astype({"level": str}).set_index(["group", "level", "term"])
    for row in LME4[name]["effects"]:
        found = effects.loc[row["grpvar"], row["grp"], row["term"].strip("()")]
        assert list(found) == pytest.approx([row["condval"], row["condsd"]], abs=1e-3 if name == "logit" else 1e-7)


def test_related_effects_match_the_textbook_predictor(data):
    related = np.kron(np.eye(8), 0.4 + np.diag([0.6, 0.6, 1, 0.6, 0.6]))
    fit = paper.lmm("y ~ x + (1 | school)", samples.design(data), relmat={"school": related})
    (variance, sigma2), z = fit.varcomp()["estimate"], np.eye(40)[data["school"]]
    gain = variance * related @ z.T @ np.linalg.inv(variance * z @ related @ z.T + sigma2 * np.eye(230))
    np.testing.assert_allclose(fit.ranef()["estimate"], gain @ fit.residuals(effects="zero"), atol=1e-9)
    np.testing.assert_allclose(fit.ranef()["sd"] ** 2, variance * np.diag(related - gain @ z @ related))


def test_predictions_and_residuals(slopes_fit, data):
    x = dense.columns(data, 1, "x", "z")
    fixed = slopes_fit.predict(data[["x", "z"]], effects="zero", se=True)
    np.testing.assert_allclose(fixed["prediction"], x @ slopes_fit.coef())
    np.testing.assert_allclose(fixed["se"] ** 2, np.diag(x @ slopes_fit.vcov() @ x.T))
    effects = (
        slopes_fit.ranef(sd=False)
        .pivot(index="level", columns="term", values="estimate")
        .loc[data["school"]]
        .to_numpy()
    )
    np.testing.assert_allclose(slopes_fit.predict(), fixed["prediction"] + effects[:, 0] + effects[:, 1] * data["z"])
    np.testing.assert_allclose(slopes_fit.residuals(), data["y"] - slopes_fit.predict(data))


def test_new_data_keep_the_fits_centres_levels_and_groups(data):
    fit = paper.lmm("y ~ center(x) + C(stratum) + kind + offset(z) + (1 | stratum:school)", samples.design(data))
    new = data.iloc[[200, 17, 3]].assign(x=lambda rows: rows["x"].mask(rows.index == 17))
    pd.testing.assert_series_equal(fit.predict(new), fit.predict().iloc[[200, 17, 3]].mask(new["x"].isna()))
    with pytest.raises(jaxpl.InputError, match="levels that the model does not"):
        fit.predict(new.assign(stratum=9))


def test_group_labels_of_another_type_are_not_taken_for_new_groups(slopes_fit, data):
    np.testing.assert_allclose(slopes_fit.predict(data.astype({"school": float})), slopes_fit.predict())
    with pytest.raises(jaxpl.InputError, match="'school'"):
        slopes_fit.predict(data.astype({"school": str}))
