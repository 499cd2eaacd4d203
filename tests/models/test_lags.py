"""An ar1 counts real lags, whatever the kind of its times."""

import numpy as np
import pandas as pd
import pytest

import jaxpl

pytestmark = pytest.mark.slow


def panel(times, rho):
    generator = np.random.default_rng(0)
    times = np.asarray(times)
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(times, times)))
    y = generator.normal(size=(400, len(times))) @ root.T + 0.5 * generator.normal(size=(400, 1))
    return pd.DataFrame({"p": np.repeat(np.arange(400), len(times)), "t": np.tile(times, 400), "y": y.ravel()})


def fitted(data, terms="1"):
    return jaxpl.lmm(f"y ~ {terms} + (1 | p)", jaxpl.SurveyDesign(data, "p"), correlation="ar1(t | p)")


def rho(data):
    return fitted(data).residual_parameters()["estimate"].item()


def test_a_negative_correlation_is_found_where_most_lags_are_even():
    assert rho(panel([0, 2, 4, 6, 9], -0.7)) == pytest.approx(-0.7, abs=0.05)


@pytest.mark.parametrize(
    "spelt",
    [
        lambda t: pd.to_datetime((2001 + t).astype(str)),
        lambda t: pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * t, "D"),
        lambda t: (14.3 + t).astype("float32"),
        lambda t: pd.Categorical.from_codes(t, ["first", "second", "third", "fourth", "fifth"], ordered=True),
    ],
    ids=["years", "weeks", "ages", "ordered"],
)
def test_equal_steps_give_one_result_in_any_units(spelt):
    data = panel(range(5), -0.4)
    assert rho(data.assign(t=spelt(data["t"]))) == pytest.approx(rho(data), abs=1e-5)


@pytest.mark.parametrize("step", [2, 0.5])
def test_numbers_give_the_same_fit_and_a_correlation_for_one_unit(step):
    data = panel(range(5), -0.4)
    by_wave, by_time = fitted(data), fitted(data.assign(t=2000 + step * data["t"]))
    np.testing.assert_allclose(by_time.varcomp()["estimate"], by_wave.varcomp()["estimate"], rtol=1e-6)
    found = by_time.residual_parameters().iloc[0]
    assert found["estimate"] == pytest.approx(-((-rho(data)) ** (1 / step)), rel=1e-5)
    assert found["p_value"] == pytest.approx(by_wave.residual_parameters()["p_value"].item(), rel=1e-3, abs=0)
    assert by_time.wald_test("rho", value=found["ci_high"]).p_value == pytest.approx(0.05, rel=1e-3)
    shown = ["estimate", "se", "ci_low", "ci_high"]
    compared = jaxpl.compare(by_time).tidy().set_index("parameter").loc["rho", shown]
    np.testing.assert_allclose(compared.astype(float), found[shown].astype(float))


def test_independent_residuals_at_yearly_dates_have_no_correlation():
    data = panel(range(5), 0.0)
    assert fitted(data.assign(t=pd.to_datetime((2001 + data["t"]).astype(str)))).wald_test("rho").p_value > 0.01


def test_labelled_times_count_by_their_codes(tmp_path):
    data = panel([0, 1, 2, 6, 12], 0.7).astype({"t": "int8"})
    data.to_stata(tmp_path / "a.dta", value_labels={"t": {t: f"Month {t}" for t in (0, 1, 2, 6, 12)}})
    assert rho(jaxpl.read_table(tmp_path / "a.dta")) == pytest.approx(rho(data), abs=1e-6)


def test_a_category_without_an_order_is_refused():
    data = panel(range(5), 0.5)
    with pytest.raises(jaxpl.FormulaError, match="have no order"):
        fitted(data.assign(t=("w" + (data["t"] + 8).astype(str)).astype("category")))


def test_a_covariate_may_be_named_like_the_parameter():
    data = panel(range(5), 0.5).assign(x=lambda d: np.sin(d.index))
    plain, alike = fitted(data, "x"), fitted(data.rename(columns={"x": "rho"}), "rho")
    assert alike.wald_test("rho").statistic == pytest.approx(plain.wald_test("x").statistic)
    np.testing.assert_allclose(alike.residual_parameters()["estimate"], plain.residual_parameters()["estimate"])
    assert jaxpl.compare(alike).index.is_unique
