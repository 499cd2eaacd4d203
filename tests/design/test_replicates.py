"""The variance of a weighted total. Expected values are from R's survey package: see tests/data."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxpl
from jaxpl.core._design import strata_of
from jaxpl.design._replication import replication
from jaxpl.design._survey_design import sample_of
from tests import samples

R = json.loads((samples.DATA / "r_values.json").read_text())


def variance_of_total(design, replicates):
    values = (design.weights * design.data["PV1MATH"]).to_numpy()
    _, factors, ratios, *_ = replication(replicates, sample_of(design), np.arange(len(values)))
    return factors @ np.square([ratios(index).row @ values - values.sum() for index in range(len(factors))])


def linearised(design):
    psus = sample_of(design).psus
    totals = np.bincount(psus.of_row, design.weights * design.data["PV1MATH"])
    return strata_of(psus.stratum, psus.factors(np.ones(len(psus), bool)), len(psus)).variance(totals[:, None]).item()


def test_the_sandwich_meat_and_the_jackknife(pisa):
    assert linearised(pisa) == pytest.approx(R["totals"]["linearised"], rel=1e-10)
    assert variance_of_total(pisa, pisa.replicates("jackknife")) == pytest.approx(R["totals"]["jackknife"], rel=1e-10)


def test_the_bootstrap_within_monte_carlo_error(pisa):
    found = variance_of_total(pisa, pisa.replicates("bootstrap", n=4000, seed=1))
    assert found == pytest.approx(R["totals"]["bootstrap"], rel=3 * np.sqrt(2 / 4000 + 2 / 2000))


@pytest.mark.parametrize(("method", "options"), [("brr", {}), ("fay", {"rho": 0.3})])
def test_half_samples(pisa, method, options):
    data = pisa.data.assign(zone=lambda frame: (frame["SCHOOLID"].rank(method="dense") - 1) // 2).query("zone < 88")
    design = jaxpl.SurveyDesign(data, **samples.PISA | {"strata": "zone"})
    assert variance_of_total(design, design.replicates(method, **options)) == pytest.approx(
        R["totals"][method], rel=1e-10
    )


@pytest.mark.parametrize("rule", ["remove", "certainty", "average", "adjust"])
def test_replicates_follow_the_lonely_psu_rule(pisa, rule):
    design = jaxpl.SurveyDesign(pisa.data, **samples.PISA | {"strata": "STRATUM"}, lonely_psu=rule)
    if rule != "adjust":
        assert linearised(design) == pytest.approx(R["lonely"][rule], rel=1e-10)
    assert variance_of_total(design, design.replicates("jackknife")) == pytest.approx(linearised(design), rel=1e-10)
    assert variance_of_total(design, design.replicates("bootstrap", n=2000, seed=2)) == pytest.approx(
        linearised(design), rel=0.1
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fay", {"method": "fay", "rho": 0.5}),
        ("brr", {"method": "brr"}),
        ("jk1", {"method": "jk1"}),
        ("jk2", {"method": "jk2"}),
        ("other", {"scale": 0.3, "rscales": np.arange(1, 21) / 20}),
    ],
)
def test_supplied_weights_that_vary_within_psus(pisa, name, options):
    table = (1 + 0.5 * np.sin(np.outer(np.arange(1, 4292), np.arange(1, 21)))) * pisa.weights.to_numpy()[:, None]
    for form in (table, pd.DataFrame(table)[::-1]):
        found = variance_of_total(pisa, jaxpl.ReplicateWeights(form, **options))
        assert found == pytest.approx(R["supplied"][name], rel=1e-10)


def test_a_seed_fixes_the_bootstrap_whatever_the_row_order(data):
    first, second, other = (
        samples.design(rows).replicates("bootstrap", n=5, seed=seed).to_frame().sort_index()
        for rows, seed in ((data, 1), (data[::-1], 1), (data, 2))
    )
    pd.testing.assert_frame_equal(first, second)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("brr", {}, "two PSUs in each stratum"),
        ("fay", {"rho": 1}, "below 1"),
        ("bootstrap", {"rho": 0.5}, "belongs to method 'fay'"),
        ("bootstrap", {"n": 10**7}, "limit is 100,000"),
        ("jackknife", {"n": 10}, "one per PSU"),
        ("boot", {}, "must be one of"),
    ],
)
def test_bad_requests(pisa, method, options, message):
    with pytest.raises(jaxpl.InputError, match=message):
        pisa.replicates(method, **options)


def test_successive_difference_replicates_may_be_negative(pisa):
    table = pisa.replicates("bootstrap", n=30, seed=1).to_frame()
    table.iloc[3, 5] = -100.0
    y = pisa.data["PV1MATH"]
    expected = 4 / 30 * ((y @ table - y @ pisa.weights) ** 2).sum()
    assert variance_of_total(pisa, jaxpl.ReplicateWeights(table, method="sdr")) == pytest.approx(expected)


def test_bad_supplied_weights(pisa, pisa_fit, data):
    table = pisa.replicates("bootstrap", n=30, seed=1).to_frame()
    with pytest.raises(jaxpl.InputError, match="not determined"):
        jaxpl.ReplicateWeights(table)
    with pytest.raises(jaxpl.InputError, match="needs rho"):
        jaxpl.ReplicateWeights(table, method="fay")
    with pytest.raises(jaxpl.DesignError, match="missing"):
        jaxpl.ReplicateWeights(table.where(table > 0), method="brr")
    with pytest.raises(jaxpl.DesignError, match="100 rows"):
        pisa_fit.resample(jaxpl.ReplicateWeights(table.to_numpy()[:100], method="brr"))
    with pytest.raises(jaxpl.DesignError, match="other rows or PSUs"):
        pisa_fit.resample(samples.design(data).replicates("jackknife"))


def test_supplied_weights_must_be_this_samples_and_have_their_methods_pattern(pisa, pisa_fit):
    table = pisa.replicates("bootstrap", n=30, seed=1).to_frame().to_numpy()
    weights = pisa.weights.to_numpy()[:, None]
    for wrong in (table / weights, table[::-1]):
        with pytest.raises(jaxpl.DesignError, match="not multipliers, for the same rows"):
            pisa_fit.resample(jaxpl.ReplicateWeights(wrong, method="bootstrap"))
    fay = jaxpl.ReplicateWeights((table + weights) / 2, method="brr")
    with pytest.raises(jaxpl.DesignError, match="pattern of 'brr'"):
        pisa_fit.resample(fay)
    assert pisa_fit.resample(fay, allow="replicates").n_failed_replicates == 0
