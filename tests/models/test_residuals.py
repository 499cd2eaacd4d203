"""Unequal residual variances, and correlated residuals."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpl
from jaxpl import core
from tests import paper, samples

# From listed pairs, by a program that shares no code with jaxpl.
EXPECTED = json.loads((samples.DATA / "panel_values.json").read_text())
MODEL = "y ~ wave + (1 | person)"
STRUCTURE = {"dispersion": "~ x", "correlation": "ar1(wave | person)"}


@pytest.fixture(scope="module")
def panel():
    return samples.read("panel").query("psu % 3 == 0").reset_index(drop=True)


def design(data):
    return jaxpl.SurveyDesign(data, ["psu", "person"], waves="wave", wave_weights="weight")


@pytest.fixture(scope="module")
def fit(panel):
    return paper.lmm(MODEL, design(panel), **STRUCTURE)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_values(name):
    case = EXPECTED[name]
    drawn = jaxpl.SurveyDesign(samples.read(case["data"]), **case["design"])
    fit = pickle.loads(pickle.dumps(getattr(paper, case["call"])(case["formula"], drawn, **case["options"])))
    own = fit.residual_parameters()
    np.testing.assert_allclose(np.append(samples.estimates(fit), own["estimate"]), case["estimates"], atol=2e-4)
    np.testing.assert_allclose(np.append(samples.errors(fit), own["se"]), case["errors"], rtol=2e-3)


def test_everything_that_reports_includes_them(fit):
    table = fit.residual_parameters().set_index("term")
    assert list(table.index) == ["dispersion(x)", "rho"] and "Residual parameters:" in fit.summary()
    assert fit.to_dict()["residual_parameters"][1]["estimate"] == table["estimate"]["rho"]
    assert jaxpl.compare(one=fit).table().loc["rho", ("one", "se")] == table["se"]["rho"]
    np.testing.assert_allclose(fit.derive(lambda p: p.coef["rho"]).iloc[0, :2], table.loc["rho", ["estimate", "se"]])
    assert fit.wald_test("dispersion").p_value == pytest.approx(table["p_value"]["dispersion(x)"])
    assert fit.wald_test("rho", table["estimate"]["rho"]).p_value == pytest.approx(1)


def test_the_icc_and_the_group_effects_allow_for_them(panel, fit):
    gamma, rho = fit.residual_parameters()["estimate"]
    between, sigma2 = fit.varcomp()["estimate"]
    variances = sigma2 * np.exp(gamma * panel["x"])
    assert fit.icc()["estimate"].item() == pytest.approx(
        between / (between + np.average(variances, weights=panel["weight"]))
    )
    rows = panel[panel["person"] == panel["person"][panel["wave"] == 4].iloc[0]]
    wave = rows["wave"].to_numpy()
    covariance = between + variances[rows.index[0]] * rho ** np.abs(wave - wave[:, None])
    effect = between * np.linalg.solve(covariance, rows["y"] - fit.predict(rows, effects="zero")).sum()
    assert fit.ranef().set_index("level")["estimate"][rows["person"].iloc[0]] == pytest.approx(effect)


@pytest.mark.slow
def test_replicates_and_the_pure_functions(panel, fit):
    resampled = fit.resample(design(panel).replicates("jackknife"))
    without_first = paper.lmm(MODEL, design(panel[panel["psu"] > panel["psu"].min()]), **STRUCTURE)
    gamma, rho = without_first.residual_parameters()["estimate"]
    np.testing.assert_allclose(resampled.replicate_estimates.iloc[0, -2:], [gamma, np.arctanh(rho)], atol=1e-5)
    pairs = paper.pair_arrays(MODEL, design(panel), **STRUCTURE).pairs
    np.testing.assert_allclose(
        core.covariance(pairs, core.fit(pairs).parameters), fit.vcov("all"), rtol=1e-4, atol=1e-9
    )


def decaying(first, second, log_range):
    return jnp.exp(-jnp.abs(first["wave"] - second[0]) / jnp.exp(log_range))


@pytest.mark.slow
def test_one_structure_written_in_four_ways(panel):
    own = jaxpl.Correlation("own", decaying, columns=["wave"], group="person", parameters={"log_range": 0.0})
    data = panel.assign(years=panel["wave"] / 12)
    correlations = "ar1(wave | person)", "ar1(years | person)", "exponential(wave | person)", own
    first, *others = (paper.lmm("y ~ wave", design(data), correlation=one, efficient=True) for one in correlations)
    rho = first.residual_parameters()["estimate"][0]
    for other, expected in zip(others, [rho**12, -1 / np.log(rho), np.log(-1 / np.log(rho))], strict=True):
        samples.assert_same_fit(other, first, 1e-3)
        assert other.residual_parameters()["estimate"][0] == pytest.approx(expected, rel=2e-3)
    assert first.predict().equals(first.predict(effects="zero"))
    for method in (first.ranef, first.icc):
        with pytest.raises(jaxpl.InputError, match="no random effects"):
            method()


def test_a_negative_correlation(panel):
    data = panel.assign(y=(panel["y"] - panel.groupby("wave")["y"].transform("mean")) * (-1.0) ** panel["wave"])
    assert paper.lmm("y ~ 1", design(data), correlation="ar1(wave | person)").residual_parameters()["ci_high"][0] < -0.4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "unstructured(wave | person)"}, r"cannot be identified.*var\(Intercept \| person\)"),
        ({"correlation": "ar1(x | person)"}, "repeated within a group"),
        ({"correlation": "ar1(age | person)"}, "missing in row 3"),
        ({"correlation": "ar2(wave | person)"}, "Cannot read the correlation"),
        ({"dispersion": "y ~ x"}, "without an outcome"),
        ({"dispersion": "~ I(2000 + wave)"}, "far from 0"),
        ({"dispersion": "~ x + I(1 - x)"}, r"cannot be identified.*dispersion\(x\)"),
    ],
)
def test_refusals(panel, options, message):
    with pytest.raises(jaxpl.InputError, match=message):
        paper.lmm(MODEL, design(panel.assign(age=panel["wave"].mask(panel.index == 3))), **options)
