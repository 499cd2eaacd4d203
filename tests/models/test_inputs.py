"""What people bring, for every estimator."""

import functools

import numpy as np
import pandas as pd
import polars
import pytest

import jaxpl
from tests import samples

FORMULA = "y ~ x + kind + flag + (1 | school)"
ESTIMATORS = {
    "lmm": jaxpl.lmm,
    "glmm": functools.partial(jaxpl.glmm, family="poisson", nodes=32),
    "stagewise": functools.partial(jaxpl.stagewise, scaling="size"),
    "naive_ml": jaxpl.naive_ml,
}
# One worker runs an estimator's tests, so that its code is compiled once.
EACH = [
    pytest.param(name, marks=[pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name == "glmm")])
    for name in ESTIMATORS
]


@pytest.fixture
def data():
    """Counts, so that one outcome suits every estimator."""
    data = samples.schools(4, sd=(1, 0))
    return data.assign(y=np.random.default_rng(0).poisson(np.exp(data["y"] / 3)), flag=data["z"] > 0)


@pytest.fixture(params=EACH)
def estimator(request):
    return ESTIMATORS[request.param]


@pytest.fixture
def fit(estimator):
    return lambda data, formula=FORMULA, **design: estimator(formula, samples.design(data, **design))


def test_row_order_and_index_labels(fit, data):
    data.loc[[3, 50], "x"] = np.nan
    shuffled = data.sample(frac=1, random_state=1).set_axis([None, "a", "a", 2.5, np.nan] * 46)
    before = shuffled.copy()
    found = fit(shuffled)
    samples.assert_same_fit(found, fit(data))
    pd.testing.assert_frame_equal(shuffled, before)
    assert found.predict().index.equals(shuffled.index[shuffled["x"].notna()])


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(object),
        lambda data: data.astype({"kind": "category", "school": "category", "stratum": str, "y": "int8"}),
        lambda data: data.assign(
            kind=pd.Categorical(data["kind"], ["unused", "a", "b", "c"]), school=data["school"].map("s{:03}".format)
        ),
        polars.from_pandas,
    ],
    ids=["nullable", "arrow", "object", "category", "unused levels", "polars"],
)
def test_column_types(fit, data, convert):
    data.loc[5, "x"], data.loc[9, "kind"] = np.nan, None
    found, expected = fit(convert(data)), fit(data)
    assert list(found.coef().index) == list(expected.coef().index)
    samples.assert_same_fit(found, expected)


def test_a_categorys_order_sets_the_reference_level(fit, data):
    found, usual = (fit(data.assign(kind=pd.Categorical(data["kind"], ["c", "a", "b"]))).coef(), fit(data).coef())
    assert found["kind[T.a]"] == pytest.approx(-usual["kind[T.c]"], abs=1e-5)


def test_missing_values_drop_rows_but_not_from_the_design(fit, estimator, data):
    formula = "y ~ scale(x) + kind + flag + (1 | group)"
    data["group"] = data["school"]
    holes = data.assign(
        y=data["y"].mask(data.index == 1), x=data["x"].mask(data.index < 1), group=data["group"].mask(data.index == 20)
    )
    found = fit(holes, formula)
    assert found.n_obs == 227
    assert "227 used, 3 dropped" in found.summary()
    samples.assert_same_fit(found, estimator(formula, samples.design(data).subset(~data.index.isin([0, 1, 20]))))


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e7)])
def test_a_covariates_units(fit, data, scale, shift):
    found, expected = fit(data.assign(x=scale * data["x"] + shift)), fit(data)
    units = np.array([scale, 1, 1, 1])
    np.testing.assert_allclose(found.coef()[1:] * units, expected.coef()[1:], rtol=1e-5)
    np.testing.assert_allclose(found.se()[1:] * units, expected.se()[1:], rtol=1e-5)
    np.testing.assert_allclose(found.varcomp()["se"], expected.varcomp()["se"], rtol=1e-5)


@pytest.mark.parametrize("name", ["lmm", "stagewise", "naive_ml"])
def test_the_units_of_the_outcome_and_of_a_slope(name):
    data = samples.schools()
    moved = data.assign(y=1e-6 * data["y"] + 3, z=1e3 * (data["z"] + 2020))
    found, expected = (ESTIMATORS[name](samples.SLOPES, samples.design(rows)) for rows in (moved, data))
    for column in ("estimate", "se"):
        np.testing.assert_allclose(
            found.varcomp()[column][2:] * [1e18, 1e12], expected.varcomp()[column][2:], rtol=1e-5
        )
    assert not found.singular


def test_collinear_columns_and_empty_cells_are_dropped_by_name(fit, data):
    with pytest.warns(jaxpl.CollinearityWarning, match="'twice'"):
        found = fit(data.assign(twice=(2 * data["x"] + 1).round(9)), FORMULA + " + twice")
    samples.assert_same_fit(found, fit(data))
    assert "Dropped as collinear or empty: twice" in found.summary()
    with pytest.warns(jaxpl.CollinearityWarning, match=r"kind\[T.c\]:flag"):
        assert (
            len(fit(data.assign(flag=data["flag"] & (data["kind"] != "c")), "y ~ kind * flag + (1 | school)").coef())
            == 5
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"x": d["x"].mask(d.index == 4, np.inf)}, "'x' is infinite or undefined in row 4"),
        (lambda d: {"y": d["y"].astype(float).mask(d.index == 4, np.inf)}, "'y' is infinite or undefined in row 4"),
        (lambda d: {"y": 2}, "'y' is constant"),
        (lambda d: {"y": d["kind"]}, "'y' must be numeric"),
        (lambda d: {"x": np.nan}, "Always missing: x"),
        (lambda d: {"x": d["x"].astype(str).mask(d.index == 4, "n.a.")}, r"holds 'n.a.' \(row 4\)"),
        (lambda d: {"x": pd.Timestamp("2020-01-01")}, "dates"),
    ],
)
def test_unusable_values_are_named(fit, data, change, message):
    with pytest.raises(jaxpl.FormulaError, match=message):
        fit(data.assign(**change(data)))


def test_new_levels_at_prediction(fit, data):
    found, new = fit(data), data.head(3)
    np.testing.assert_allclose(found.predict(new.assign(school=999)), found.predict(new, effects="zero"))
    with pytest.raises(jaxpl.InputError, match=r"'kind' has levels that the fit never saw: d"):
        found.predict(new.assign(kind="d"))


def test_labels_that_restart(fit, data):
    restarting = data.assign(school=data["school"] % 10, pupil=data.groupby("school").cumcount())
    samples.assert_same_fit(fit(restarting, FORMULA.replace("school", "stratum:school")), fit(data))
    with pytest.raises(jaxpl.DesignError, match="group by stratum:school"):
        fit(restarting)


def test_equivalent_ways_to_give_the_weights(fit, data):
    expected = fit(data)
    for constant in (1e-4, 1e6):
        samples.assert_same_fit(fit(data.assign(w1=constant * data["w1"])), expected)
    samples.assert_same_fit(fit(data.assign(w2=data["w1"] * data["w2"]), conditional=False), expected)
    samples.assert_same_fit(
        fit(data.assign(w1=1 / data["w1"], w2=1 / data["w2"]), weights=None, probs=["w1", "w2"]), expected
    )


def test_one_weight_per_cluster(fit, data):
    samples.assert_same_fit(fit(data, ids="school", weights="w1"), fit(data.assign(w2=1.0)))


def test_rescaled_weights_are_used_as_given_with_a_warning(fit, data):
    with pytest.warns(jaxpl.DesignWarning, match="look rescaled"):
        found = fit(data.assign(w2=data["w2"] / 8), joint="independent")
    samples.assert_same_fit(found, fit(data, joint="independent"))


def test_a_zero_weight_leaves_the_row_out_of_the_domain(fit, estimator, data):
    data["w2"], outside = 3.0, (data.index % 17 == 0) | (data["school"] == 5)
    found = fit(data.assign(w2=data["w2"].mask(data.index % 17 == 0, 0), w1=data["w1"].mask(data["school"] == 5, 0)))
    assert found.n_obs == (~outside).sum()
    samples.assert_same_fit(found, estimator(FORMULA, samples.design(data).subset(~outside)))


def test_a_domain_inside_one_psu_has_no_standard_errors(estimator, data):
    with pytest.raises(jaxpl.DesignError, match="in one PSU"):
        estimator("y ~ x + (1 | school)", samples.design(data).subset("school == 3"))


def test_clusters_of_one_are_counted(fit, data):
    alone = data[(data["school"] > 2) | ~data["school"].duplicated()]
    assert "school 40 (3 of one row)" in fit(alone).summary()
    with pytest.raises(jaxpl.InputError, match=r"no pairs|cannot be identified"):
        fit(data, "y ~ x + (1 | pupil)")


def test_components_that_cannot_be_separated_are_named(fit, data):
    with pytest.raises(jaxpl.FormulaError, match=r"identified.*var\(big \| school\)"):
        fit(data.assign(big=data["school"] % 2), "y ~ x + (1 + big | school)")
    with pytest.raises(jaxpl.FormulaError, match="'one' of 'school' is zero or a combination"):
        fit(data.assign(one=5.0), "y ~ x + (1 + one | school)")


def test_cells_and_names_that_look_like_code_stay_text(fit, data):
    hostile = data.assign(kind=data["kind"].map({"a": "<b>", "b": "=1+1", "c": "__import__('os')"})).rename(
        columns={"x": "<script>"}
    )
    found = fit(hostile, FORMULA.replace(" x ", " `<script>` "))
    samples.assert_same_fit(found, fit(data))
    assert "<script>" not in found.summary()._repr_html_()
    assert "&lt;script&gt;" in found.summary()._repr_html_()
