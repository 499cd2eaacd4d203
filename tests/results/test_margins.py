"""Margins, against a jackknife of averaged predictions."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxpl
from tests import paper, samples

TERMS = "x * kind + (1 | school)"


@pytest.fixture(scope="module")
def rows():
    data = samples.schools(3, [8] * 40).assign(stratum=0, high=lambda own: own["z"] > 0)
    return data.assign(yes=data["y"] > 1, grade=np.digitize(data["y"], [0, 2]))


@pytest.fixture(scope="module")
def fit(rows):
    return jaxpl.lmm(f"y ~ {TERMS}", samples.design(rows))


def averaged(fit, rows, **values):
    predicted = np.asarray(fit.predict(rows.assign(**values), effects="marginal")).reshape(len(rows), -1)
    return np.average(predicted, 0, rows["w1"] * rows["w2"])


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "family"), [("y", None), ("yes", "binomial"), ("grade", "ordinal")])
def test_margins_and_their_errors(rows, outcome, family):
    design = samples.design(rows, joint="independent")

    def fitted(drawn):
        formula = f"{outcome} ~ {TERMS}"
        return paper.lmm(formula, drawn) if family is None else paper.glmm(formula, drawn, family=family)

    def by_hand(fit, rows):
        return np.concatenate([averaged(fit, rows, kind=kind) for kind in "ab"])

    fit = fitted(design)
    whole = by_hand(fit, rows)
    replicates = np.array(
        [by_hand(fitted(design.subset(rows["school"] != out)), rows[rows["school"] != out]) for out in range(40)]
    )
    errors = np.sqrt(39 * np.mean((replicates - whole) ** 2, 0))
    found = fit.margins({"kind": ["a", "b"]})
    np.testing.assert_allclose(found["estimate"], whole, rtol=1e-6)
    np.testing.assert_allclose(found["se"], errors, rtol=0.12)  # The jackknife is a little larger than the sandwich.
    resampled = fit.resample(design.replicates("jackknife"))
    np.testing.assert_allclose(resampled.margins({"kind": ["a", "b"]})["se"], errors, rtol=1e-3)
    first, second = np.split(replicates - whole, 2, 1)
    difference = resampled.margins({"kind": ["a", "b"]}, contrast="difference")
    np.testing.assert_allclose(difference["se"], np.sqrt(39 * np.mean((second - first) ** 2, 0)), rtol=1e-3)


def test_a_grid_within_groups(rows, fit):
    found = fit.margins({"x": [-1, 1], "kind": None}, by="high")
    assert list(found.columns[:4]) == ["x", "kind", "high", "estimate"] and len(found) == 12
    for row in found.itertuples():
        assert row.estimate == pytest.approx(averaged(fit, rows[rows["high"] == row.high], x=row.x, kind=row.kind)[0])
    assert fit.margins()["estimate"].item() == pytest.approx(averaged(fit, rows)[0])


def test_contrasts(fit):
    columns = ["estimate", "se", "p_value"]
    np.testing.assert_allclose(
        fit.margins("kind", contrast="difference")[columns], fit.marginal_effects("kind")[columns]
    )
    low, high = fit.margins(by="high")["estimate"]
    ratio = fit.margins(by="high", contrast="ratio").iloc[0]
    assert (ratio["estimate"], ratio["reference"]) == (pytest.approx(high / low), "high = False")
    assert ratio["ci_low"] * ratio["ci_high"] == pytest.approx(ratio["estimate"] ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"z": 0}}, "not a column of the model's fixed part"),
        ({"at": {"kind": "d"}}, "no level 'd'"),
        ({"at": {"x": "high"}}, "finite numbers"),
        ({"at": {"x": []}}, "one value or more"),
        ({"contrast": "difference"}, "two margins"),
        ({"at": {"x": [1, -2]}, "contrast": "ratio"}, "same sign"),
        ({"at": {"x": np.linspace(0, 1, 5000)}}, "Too many margins"),
    ],
)
def test_bad_requests(fit, options, message):
    with pytest.raises(jaxpl.InputError, match=message):
        fit.margins(**options)


def test_extrapolation_gets_a_warning(fit):
    with pytest.warns(jaxpl.DataWarning, match="extrapolated"):
        fit.margins({"x": 50})


def test_a_legend_keeps_its_text(rows):
    levels = {"a": "$10 to $20", "b": "_hidden", "c": "c"}
    fit = jaxpl.lmm(f"y ~ {TERMS}", samples.design(rows.assign(kind=rows["kind"].map(levels))))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        fit.margins({"x": [-1, 0, 1]}, by="kind").plot().savefig(picture := io.StringIO(), format="svg")
    assert all(f">{text}<" in picture.getvalue() for text in levels.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpl.JaxplWarning")
def test_plausible_values_with_a_coefficient_from_one_psu(rows):
    values = {f"p{number}": rows["y"] + np.sin(number * rows["pupil"]) for number in (1, 2, 3)}
    design = samples.design(rows.assign(k=1.0 * (rows["school"] == 7), **values))
    jackknife = design.replicates("jackknife")
    fit = jaxpl.lmm("P ~ k + (1 | school)", design, efficient=True, plausible_values={"P": list(values)}).resample(
        jackknife
    )
    assert fit.n_failed_replicates == 1
    assert fit.tidy().set_index("term").loc["k", ["se", "ci_low", "p_value"]].isna().all()
    each = pd.concat(
        jaxpl.lmm(f"{name} ~ k + (1 | school)", design, efficient=True).resample(jackknife).margins() for name in values
    )
    assert fit.margins()["se"].item() ** 2 == pytest.approx(
        (each["se"] ** 2).mean() + 4 / 3 * each["estimate"].var(), 1e-3
    )


def test_a_column_that_enters_only_through_a_group_mean_moves_it(rows):
    fit = jaxpl.lmm("y ~ group_mean(kind == 'a', school) + (1 | school)", samples.design(rows))
    difference = fit.margins({"kind": ["b", "a"]}, contrast="difference")["estimate"].item()
    assert difference == pytest.approx(fit.coef().iloc[1])


def test_a_data_frame_gives_one_setting_in_each_row(rows, fit):
    found = fit.margins(pd.DataFrame({"x": [0.0, 1.0], "kind": ["a", "c"]}))
    np.testing.assert_allclose(
        found["estimate"], [*averaged(fit, rows, x=0, kind="a"), *averaged(fit, rows, x=1, kind="c")]
    )


def test_pooled_margins_match_levels_by_name(rows):
    orders = (pd.Categorical(rows["high"], order) for order in ([False, True], [True, False]))
    fits = [jaxpl.lmm("y ~ x + (1 | school)", samples.design(rows.assign(high=order))) for order in orders]
    pooled, single = (own.margins(by="high").set_index("high")["estimate"] for own in (jaxpl.pool(fits), fits[0]))
    assert pooled.to_dict() == pytest.approx(single.to_dict())


@pytest.mark.slow
def test_a_rate_for_one_unit_of_exposure_has_positive_limits(rows):
    counts = rows.assign(years=1.0 + rows["pupil"] % 4)
    counts["n"] = np.random.default_rng(0).poisson(counts["years"] * np.exp(2 * np.sin(counts["school"]) - 3))
    fit = jaxpl.glmm("n ~ x + offset(log(years)) + (1 | school)", samples.design(counts), family="poisson")
    found = fit.margins({"years": [1, 2]})
    assert found["estimate"][1] == pytest.approx(2 * found["estimate"][0])
    np.testing.assert_allclose(found["ci_low"] * found["ci_high"], found["estimate"] ** 2)


@pytest.mark.slow
def test_a_weibull_models_margins_are_chances_of_the_event(rows):
    generator = np.random.default_rng(0)
    wait = generator.exponential(np.exp(2 - rows["x"] / 2 - np.sin(rows["school"])))
    lives = rows.assign(time=np.minimum(wait, 5), died=wait < 5)
    fit = jaxpl.glmm("Surv(time, died) ~ x + (1 | school)", samples.design(lives), family="weibull")
    found = fit.margins({"time": [2, 5]})
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    effects = np.sqrt(fit.varcomp()["estimate"].item()) * nodes
    rates = np.exp(np.add.outer(fit.predict(effects="zero", scale="link").to_numpy(), effects))
    shape = fit.family_parameters()["estimate"].item()
    chances = [-np.expm1(-rates * time**shape) @ masses / masses.sum() for time in (2, 5)]
    np.testing.assert_allclose(found["estimate"], np.average(chances, 1, rows["w1"] * rows["w2"]), rtol=1e-4)
    assert fit.margins()["estimate"].item() == pytest.approx(found["estimate"][1])
