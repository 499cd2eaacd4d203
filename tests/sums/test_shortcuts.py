"""Each shortcut gives the tiles' estimates and errors, to a thousandth of a standard error."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import jaxpl
from jaxpl import _tuning
from jaxpl.families._counts import Poisson
from tests import paper, samples

SIZES = [1, 2, 3, 5, 9, 14, 30, 21] * 5  # One list, so that every example runs the same compiled code.
SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True, scope="module")
def row_sums_wherever_they_apply():
    """These samples are too small for them to pay."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tuning, "COST_OF_ANY_TILES", np.inf)
        yield


def ragged(seed, deviation=1.0, outlier=0.0):
    data = samples.schools(seed, SIZES, (deviation, deviation / 2)).assign(area=lambda d: d["pupil"] * 7 % 30)
    data.loc[50, "z"] += outlier
    data["y"] += np.random.default_rng(seed).normal(size=(30, 2))[data["area"], 0] + np.sin(
        data["school"] * 2 + data["pupil"] % 2
    )
    return data.assign(room=data["pupil"] % 2, girl=data["pupil"] % 3 == 0)


def both_ways(estimator, formula, design, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpl.DesignWarning)
        fast, tiles = (estimator(formula, design, compress=compress, **options) for compress in (True, False))
    assert fast.converged and tiles.converged
    samples.assert_same_fit(fast, tiles, 1e-3)
    return fast, tiles


@pytest.mark.parametrize(
    "random", ["(1 | school)", "(girl | school)", "(z | school)", "(1 | school/room)", "(1 | school) + (1 | area)"]
)
@pytest.mark.parametrize("efficient", [False, True])
@given(seed=SEEDS, deviation=st.sampled_from([0.5, 3, 40]), outlier=st.sampled_from([0, 8, 60]))
@settings(max_examples=6)
@pytest.mark.slow
def test_row_sums(random, efficient, seed, deviation, outlier):
    design = samples.design(ragged(seed, deviation, outlier))
    fast, tiles = both_ways(paper.lmm, f"y ~ x + z + {random}", design, efficient=efficient)
    assert tiles.summation == "tiles"
    assert "row sums" in fast.summation or ("z" in random and (deviation > 1 or outlier > 10))


@pytest.mark.slow
@pytest.mark.parametrize(
    "random", ["(z + girl | school)", "(z * girl | school)", "(z | school) + (0 + girl | school) + (1 | home)"]
)
def test_row_sums_for_a_slope_with_factors_and_for_small_groups_in_large_ones(random):
    data = ragged(4).assign(home=lambda d: 1000 * d["school"] + d["pupil"] // 2)
    design = samples.design(data.assign(y=data["y"] + np.cos(7 * data["home"]) + data["girl"] * np.sin(data["school"])))
    assert "row sums" in both_ways(paper.lmm, f"y ~ x + z + {random}", design, efficient=True)[0].summation


@pytest.mark.slow
def test_row_sums_for_a_slope_with_an_outlier_and_a_crossed_factor():
    design = samples.design(ragged(6, 0.5, 8))
    assert "row sums" in both_ways(paper.lmm, "y ~ x + z + (z | school) + (1 | area)", design)[0].summation


def with_two_slopes(seed, deviation=0.3):
    data = samples.schools(seed, [1, 2, 40, 75, 130, 260] * 8, (0.7, deviation))
    slopes = deviation * np.random.default_rng(seed).normal(size=48)
    return data.assign(y=data["y"] + slopes[data["school"]] * data["x"], girl=data["pupil"] % 3 == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("(x + z | school)", {}),
        ("(x + z | school)", {"efficient": True}),
        ("(age + I(age ** 2) || school)", {"information": "observed"}),
        ("(z | school) + (0 + x | area)", {"efficient": True}),
    ],
    ids=["paper", "efficient", "curve", "crossed"],
)
@pytest.mark.usefixtures("optimised")
def test_row_sums_for_several_continuous_slopes(random, options):
    data = with_two_slopes(1)
    data["age"] = np.sin(data["pupil"])
    data["y"] += np.sin(data["area"]) * data["x"] / 4 + np.cos(data["school"]) * data["age"] ** 2
    fast, _ = both_ways(paper.lmm, f"y ~ x + z + {random}", samples.design(data), **options)
    assert "interpolated between" in fast.summation


@pytest.mark.slow
def test_too_few_landmarks_are_found_out(monkeypatch):
    monkeypatch.setattr(_tuning, "MOST_UNEXPLAINED", np.inf)
    fast, _ = both_ways(paper.lmm, "y ~ x + (x + z | school)", samples.design(with_two_slopes(2, 0.8)))
    assert "between 64 rows" not in fast.summation


@pytest.mark.slow
def test_landmarks_serve_replicates_plausible_values_and_a_stored_fit():
    data = with_two_slopes(3, 0.15).assign(y2=lambda d: d["y"] + np.cos(d["pupil"]) / 3)
    design = samples.design(data)
    fast, tiles = both_ways(paper.lmm, "Y ~ x + (x + z | school)", design, plausible_values={"Y": ["y", "y2"]})
    assert "interpolated between" in fast.summation
    replicates = design.replicates("bootstrap", n=5, seed=1)
    samples.assert_same_fit(pickle.loads(pickle.dumps(fast)).resample(replicates), tiles.resample(replicates), 1e-3)


@pytest.mark.parametrize("random", ["(1 | school)", "(1 | school/room)"])
@pytest.mark.parametrize("design", [{"joint": "independent"}, {"ids": "school", "weights": "w1"}], ids=list)
@pytest.mark.slow
def test_rounding_gives_no_pairs_to_a_row_that_is_alone(random, design):
    design = samples.design(ragged(5), **design)
    assert "row sums" in both_ways(paper.lmm, f"y ~ x + {random}", design, efficient=True)[0].summation


def test_row_sums_over_three_stages_with_strata_of_classes():
    data = ragged(1).assign(room=lambda d: d["pupil"] % 3)
    data = data.assign(stream=data["room"] == 0, w_room=1.5 + data["room"] ** 2)
    design = jaxpl.SurveyDesign(
        data, ["school", "room", None], strata=["stratum", "stream"], weights=["w1", "w_room", "w2"]
    )
    assert "row sums" in both_ways(paper.lmm, "y ~ x + (z | school) + (1 | area)", design, efficient=True)[0].summation


@pytest.mark.parametrize("options", [{}, {"efficient": True}], ids=["paper", "efficient"])
@pytest.mark.parametrize("random", ["(z | school)", "(1 | school) + (1 | area)"])
@pytest.mark.slow
def test_replicates_and_plausible_values(random, options):
    data = ragged(2).assign(y2=lambda d: d["y"] + np.cos(d["pupil"]))
    design = samples.design(data)
    made = design.replicates("bootstrap", n=5, seed=1)
    varying = made.to_frame() * np.random.default_rng(0).uniform(0.9, 1.1, (len(data), 5))
    fits = both_ways(paper.lmm, f"Y ~ x + {random}", design, plausible_values={"Y": ["y", "y2"]}, **options)
    for replicates in (made, jaxpl.ReplicateWeights(varying, method="bootstrap")):
        samples.assert_same_fit(*(fit.resample(replicates) for fit in fits), 1e-3)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_large_samples_with_their_shorter_series_and_searches(monkeypatch):
    data = samples.schools(3, SIZES * 9)
    design = samples.design(data.assign(w2=data["w2"] * np.where(data["y"] > data["y"].median(), 3, 1)))
    fast, tiles = both_ways(paper.lmm, samples.SLOPES, design)
    assert "row sums" in fast.summation and fast.n_obs > _tuning.SMALL_SAMPLE_ROWS
    for replicates in (design.replicates("bootstrap", n=8, seed=1), design.replicates("jackknife")):
        found = fast.resample(replicates)
        with monkeypatch.context() as strict:
            strict.setattr(_tuning, "TOLERATED_IN_REPLICATES", 1e-7)
            samples.assert_same_fit(found, (tiles if len(replicates) == 8 else fast).resample(replicates), 1e-3)


@pytest.mark.parametrize("options", [{}, {"information": "observed"}, {"efficient": True}], ids=str)
@pytest.mark.parametrize("deviation", [100, 500])
def test_a_variance_far_above_the_residual(options, deviation):
    design = samples.design(samples.schools(1, sd=(deviation, 0)))
    assert ("row sums" in both_ways(paper.lmm, samples.INTERCEPT, design, **options)[0].summation) == (deviation == 100)


def test_row_sums_keep_their_errors_with_a_huge_variance_when_tiles_are_barred():
    design = samples.design(samples.schools(1, sd=(500, 0)))
    rows, tiles = (paper.lmm(samples.INTERCEPT, design, max_pairs=most) for most in (10, 10**6))
    assert "row sums" in rows.summation and tiles.summation == "tiles"
    samples.assert_same_fit(rows, tiles, 1e-3)


def test_row_sums_are_not_limited_by_the_number_of_pairs(data):
    assert "row sums" in paper.lmm(samples.SLOPES, samples.design(data), max_pairs=10).summation


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("random", "link", "efficient"),
    [("(1 | school)", "probit", True), ("(z | school)", "logit", False), ("(1 | school/room)", "logit", True)],
)
@pytest.mark.parametrize(("intercept", "deviation"), [(0, 0.7), (-2.5, 1.5)], ids=["usual", "rare_and_wide"])
def test_the_hermite_series(random, link, efficient, intercept, deviation):
    data, generator = samples.schools(0, [1, 2, 5, 8] * 20), np.random.default_rng(0)
    data["room"], effects = data["pupil"] % 2, deviation * generator.normal(size=(3, 200, 2))
    eta = intercept + data["x"] / 2 + effects[0, data["school"], 0] + data["z"] * effects[1, data["school"], 0] / 2
    data["y"] = generator.random(len(data)) < special.expit(eta + effects[2, data["school"], data["room"]] / 2)
    options = {"family": "binomial", "link": link, "efficient": efficient}
    fast, tiles = both_ways(paper.glmm, f"y ~ x + {random}", samples.design(data), **options)
    assert "Hermite series of" in fast.summation
    assert "centred" in tiles.summation


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*made of whole PSUs")
@pytest.mark.parametrize(
    ("formula", "design", "options"),
    [
        ("binary ~ x + (1 | school)", {"ids": "pupil", "weights": "w2"}, {"family": "binomial"}),
        ("binary ~ x + (1 | school)", {}, {"family": "binomial", "pairs": "all"}),
        ("binary ~ x + (z + girl | school) + (1 | area)", {}, {"family": "binomial"}),
        ("grade ~ x + (1 | school)", {}, {"family": "ordinal", "efficient": True}),
        ("grade ~ x + (0 + z | school)", {}, {"family": "poisson", "efficient": True}),
    ],
    ids=["across_psus", "all_pairs", "four_effects", "thresholds", "lone_slope"],
)
def test_the_series_on_other_pairs(formula, design, options):
    # The reference takes thousands of nodes for each pair, so the groups are small.
    data = ragged(3).groupby("school").head(5).assign(area=lambda d: np.arange(len(d)) * 7 % 50)
    latent = data["y"] + np.random.default_rng(3).logistic(size=len(data))
    data = data.assign(binary=latent > 1, grade=np.digitize(latent, [-1, 1, 3]))
    assert "Hermite series of" in both_ways(paper.glmm, formula, samples.design(data, **design), **options)[0].summation


@pytest.mark.slow
def test_integrands_that_are_too_sharp_get_the_rule_centred_on_each_pair(data):
    data["y"] = np.random.default_rng(0).poisson(np.exp(7 + np.sin(data["school"]) + data["x"] / 2))
    assert "centred" in paper.glmm("y ~ x + (1 | school)", samples.design(data), family="poisson").summation


@pytest.mark.slow
@pytest.mark.parametrize(("random", "level"), [("(1 | school)", 7), ("(z | school)", 3)])
def test_gauss_hermite_nodes_for_sharp_counts(data, random, level):
    eta = level + np.sin(data["school"]) + data["x"] / 2 + np.cos(3 * data["school"]) * data["z"] / 2
    data["y"] = np.random.default_rng(0).poisson(np.exp(eta))
    fast, _ = both_ways(paper.glmm, f"y ~ x + {random}", samples.design(data), family="poisson", efficient=True)
    assert "Gauss-Hermite" in fast.summation


@pytest.mark.slow
def test_a_series_that_sums_below_zero_gives_way_to_gauss_hermite_nodes(data, monkeypatch):
    """The series is made too short for these counts, which are far apart within a school."""
    generator = np.random.default_rng(0)
    data["y"] = generator.poisson(generator.gamma(0.5, 2 * np.exp(2 + np.sin(data["school"]) / 2)))
    with monkeypatch.context() as patch:
        patch.setattr(Poisson, "sharpness", lambda *_: 1.0)
        late = paper.glmm("y ~ x + (z | school)", samples.design(data), family="poisson")
    assert late.converged and "Gauss-Hermite" in late.summation
    samples.assert_same_fit(late, paper.glmm("y ~ x + (z | school)", samples.design(data), family="poisson"), 1e-3)
