"""Wave weights, and panels as they come."""

import itertools

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxpl
from jaxpl import core
from jaxpl.cli import main
from tests import paper, samples

GROWTH = "y ~ t + x + (1 | person)"


@pytest.fixture(scope="module")
def panel():
    data = samples.read("panel").query("psu % 3 == 0").assign(t=lambda d: d["wave"], w1=lambda d: 4.0 + d["psu"] % 5)
    return data.assign(w2=data.groupby("person")["weight"].transform("first") / data["w1"]).reset_index(drop=True)


def design(data, **options):
    return jaxpl.SurveyDesign(data, ["psu", "person"], waves="wave", wave_weights="weight", **options)


@pytest.fixture(scope="module")
def fit(panel):
    return paper.lmm(GROWTH, design(panel), efficient=True)


def test_pairs_take_the_later_weight_or_the_baselines_times_what_the_waves_add(panel):
    data = panel[panel["psu"] < 7]
    drawn = design(data, weights=["w1", "w2"], joint="independent")
    pairs, _, rows = paper.pair_arrays("y ~ (1 | psu) + (1 | person)", drawn)
    terms = [core.pair_terms(pairs, np.ones(4), chunk) for chunk in range(pairs.n_chunks)]
    found = {
        frozenset(rows[[j, k]]): weight
        for own in terms
        for j, k, weight in zip(*map(np.asarray, own[:3]), strict=True)
        if weight
    }
    expected = {
        frozenset((j.Index, k.Index)): k.weight if j.person == k.person else j.weight * k.weight / j.w1
        for j, k in itertools.combinations(data.itertuples(), 2)
        if j.psu == k.psu
    }
    assert found == pytest.approx(expected)


def test_the_summary_counts_the_persons_of_each_wave(panel, fit):
    counts = ", ".join(f"{wave} ({count})" for wave, count in panel.groupby("wave").size().items())
    assert counts in fit.summary() and counts in repr(design(panel))


def test_every_person_has_the_scale_of_one_seen_at_all_waves(panel):
    data = panel[panel["psu"] < 7]
    pairs, _, rows = paper.pair_arrays(GROWTH, design(data), cluster_weighting="rows")
    terms = core.pair_terms(pairs, np.ones(5), 0)
    first, second, weight = (np.asarray(part)[np.asarray(terms.weight) != 0] for part in terms[:3])
    weights = data["weight"].to_numpy()[rows]
    is_pair = first != second
    np.testing.assert_allclose(weight[is_pair], weights[np.maximum(first, second)[is_pair]] / 4)
    np.testing.assert_allclose(np.bincount(first, weight, len(rows)) + np.bincount(second, weight, len(rows)), weights)


def with_leavers(data):
    """A row for every wave, with nothing known of those who left."""
    cells = pd.MultiIndex.from_product([data["person"].unique(), range(5)], names=["person", "wave"])
    return data.set_index(["person", "wave"]).reindex(cells).reset_index()


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.assign(wave=pd.Timestamp("2010-01-01") + pd.to_timedelta(400 * d["wave"], "D")),
        lambda d: d.assign(wave=pd.Categorical.from_codes(d["wave"], list("edcba"))),
        lambda d: d.assign(wave="w" + (8 + d["wave"]).astype(str)),
        lambda d: d.assign(wave=1000 * d["wave"] + d["person"]),
        with_leavers,
        lambda d: with_leavers(d).fillna({"weight": 0, "y": 99}),
    ],
    ids=["shuffled", "dates", "categories", "text", "own_dates", "no_weight", "weight_0"],
)
def test_the_same_panel_in_other_forms(panel, fit, change):
    samples.assert_same_fit(paper.lmm(GROWTH, design(change(panel)), efficient=True), fit)


def test_labels_may_restart_in_each_psu(panel, fit):
    restarted = panel.assign(person=panel.groupby("psu")["person"].rank("dense"))
    samples.assert_same_fit(paper.lmm(GROWTH.replace("person", "psu:person"), design(restarted), efficient=True), fit)


def test_someone_who_moves_stays_in_the_psu_of_the_first_wave(panel, fit):
    moved = panel.assign(psu=panel["psu"].mask((panel["wave"] > 2) & (panel["person"] % 4 == 0), 3))
    with pytest.warns(jaxpl.DesignWarning, match="change between waves"):
        samples.assert_same_fit(paper.lmm(GROWTH, design(moved), efficient=True), fit)


@pytest.mark.parametrize(("wave", "message"), [(0, "enter after the first wave"), (1, "miss a wave and return")])
def test_what_is_assumed_of_other_patterns_than_dropout(panel, wave, message):
    with pytest.warns(jaxpl.DesignWarning, match=f"{message}.*longitudinal"):
        design(panel[(panel["wave"] != wave) | (panel["person"] % 4 > 0)])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda d: design(pd.concat([d, d.head(1)])), "twice for one person"),
        (lambda d: design(d.assign(wave=d["wave"].mask(d.index == 3))), "missing in row 3"),
        (lambda d: design(d.assign(wave=np.array(list("abcde"))[d["wave"]])), "without a clear order"),
        (lambda d: design(d.assign(weight=-9.0)), "negative"),
        (lambda d: jaxpl.SurveyDesign(d, "person", waves="wave"), "needs both"),
        (lambda d: paper.lmm("y ~ (1 | psu) + (1 | person)", design(d)), "weight of each stage"),
        (lambda d: paper.stagewise(GROWTH, design(d), scaling="size"), "cannot use wave_weights"),
        (lambda d: paper.lmm(GROWTH, design(d), pairs="all"), "cannot use wave weights"),
    ],
)
def test_refusals(panel, action, message):
    with pytest.raises(jaxpl.InputError, match=message):
        action(panel)


@pytest.mark.slow
def test_replicate_weights_act_on_the_later_wave(panel):
    ratios = np.random.default_rng(0).uniform(0.5, 1.5, (len(panel), 2))
    published = jaxpl.ReplicateWeights(panel[["weight"]].to_numpy() * ratios, method="bootstrap")
    refit = paper.lmm(GROWTH, design(panel.assign(weight=panel["weight"] * ratios[:, 0])))
    found = paper.lmm(GROWTH, design(panel)).resample(published, allow="replicates").replicate_estimates
    np.testing.assert_allclose(found.iloc[0], samples.estimates(refit), rtol=1e-5)


@pytest.mark.slow
def test_persons_in_schools_with_a_domain_and_plausible_values(panel):
    data = panel.assign(y1=panel["y"] + np.sin(panel["psu"]), y2=lambda d: d["y1"] + np.cos(d.index) / 10)
    domain = design(data, weights=["w1", "w2"]).subset("wave < 4")
    fit = paper.lmm("Y ~ t + (1 | psu/person)", domain, efficient=True, plausible_values={"Y": ["y1", "y2"]})
    resampled = fit.resample(domain.replicates("jackknife"))
    assert fit.converged and 0.2 < fit.varcomp()["estimate"][0] < 1.2
    np.testing.assert_allclose(resampled.se(), fit.se(), rtol=0.1)


@pytest.mark.slow
def test_the_command_line(panel, tmp_path):
    panel.to_csv(tmp_path / "panel.csv")
    flags = ["--ids", "psu,person", "--waves", "wave", "--wave-weights", "weight", "--dispersion", "~ x"]
    flags += ["--formula", "y ~ t", "--correlation", "ar1(wave | person)", "--format", "csv"]
    result = CliRunner().invoke(main, ["fit", str(tmp_path / "panel.csv"), *flags])
    expected = jaxpl.lmm("y ~ t", design(panel), dispersion="~ x", correlation="ar1(wave | person)")
    assert f"residual,,rho,,{expected.residual_parameters()['estimate'][1]:.9f}"[:-3] in result.stdout
