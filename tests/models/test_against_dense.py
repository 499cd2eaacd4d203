"""Whole fits against the plain evaluation, on generated designs with ragged clusters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import jaxpl
from tests import dense, paper, samples
from tests.dense import Dense, columns, same

pytestmark = [pytest.mark.filterwarnings("ignore:.*of the pair weight"), pytest.mark.device]

seeds = st.integers(0, 10**6)
joints = st.sampled_from(["auto", "hajek", "independent"])
ragged = st.builds(
    samples.schools,
    seeds,
    st.lists(st.integers(1, 9), min_size=12, max_size=16).map(lambda sizes: [*sizes, 3, 4, 5, 6, 7, 8, 19, 2]),
)
few = settings(max_examples=5)


def weights(data, joint="auto"):
    return 1 / dense.pair_probabilities(data, ["school", "pupil"], ["w1", "w2"], ["stratum"], joint)


def check(fit, model, data, kind="expected", psu="school"):
    deviance, parameters = model.profile(fit.theta)
    assert fit.converged
    assert fit.n_pairs == len(model.pairs)
    assert fit.deviance == pytest.approx(deviance, rel=1e-9)
    np.testing.assert_allclose(samples.estimates(fit), parameters, atol=1e-8)
    model.assert_optimal(parameters)
    np.testing.assert_allclose(
        fit.vcov("all"), model.sandwich(parameters, data[psu], data["stratum"], kind), rtol=1e-5, atol=1e-8
    )


@given(ragged, joints, st.sampled_from(["expected", "observed"]), st.booleans())
@settings(max_examples=12)
def test_random_slopes(data, joint, kind, equal_within):
    if equal_within:
        data["w2"] = data.groupby("school")["w2"].transform("first")
    fit = paper.lmm(samples.SLOPES, samples.design(data, joint=joint), information=kind)
    check(fit, dense.of_schools(data, joint), data, kind)


@given(ragged)
@few
@pytest.mark.slow
def test_several_terms_on_one_factor(data):
    fit = paper.lmm("y ~ x + (1 + z | school) + (0 + x | school)", samples.design(data))
    terms = [(same(data["school"]), columns(data, 1, "z")), (same(data["school"]), columns(data, "x"))]
    check(fit, Dense(data["y"], columns(data, 1, "x"), terms, weights(data)), data)


@given(ragged, joints)
@few
@pytest.mark.slow
def test_crossed_factors_whose_groups_span_psus_and_strata(data, joint):
    fit = paper.lmm("y ~ x + (1 | area) + (1 + z | school)", samples.design(data, joint=joint))
    terms = [(same(data["area"]), columns(data, 1)), (same(data["school"]), columns(data, 1, "z"))]
    check(fit, Dense(data["y"], columns(data, 1, "x"), terms, weights(data, joint)), data)


@given(ragged, st.sampled_from(["district/school", "school"]))
@few
def test_three_stages_with_strata_at_the_last(data, group):
    data = data.assign(district=data["school"] // 2, half=data["pupil"] % 2)
    data["stratum"], data["w0"] = data["district"] % 3, 2 + data["district"] / 4
    stages = {
        "ids": ["district", "school", "pupil"],
        "strata": ["stratum", "stratum", "half"],
        "weights": ["w0", "w1", "w2"],
    }
    fit = paper.lmm(f"y ~ x + (1 | {group})", jaxpl.SurveyDesign(data, **stages))
    terms = [(same(data[name]), columns(data, 1)) for name in group.split("/")]
    check(
        fit,
        Dense(data["y"], columns(data, 1, "x"), terms, 1 / dense.pair_probabilities(data, **stages)),
        data,
        psu="district",
    )


@given(ragged, st.sampled_from(["dense", "sparse", "labelled", "shuffled"]))
@settings(max_examples=6)
@pytest.mark.slow
def test_relatedness(data, form):
    generator = np.random.default_rng(len(data))
    ancestry = np.eye(30) + np.diag(generator.uniform(-1, 1, 29) * (np.arange(29) % 5 != 0), 1)
    related, order = ancestry @ ancestry.T, generator.permutation(30)
    present = np.unique(data["area"])
    matrix = {
        "dense": related[np.ix_(present, present)],
        "sparse": (sparse.csr_matrix(related), range(30)),
        "labelled": pd.DataFrame(related),
        "shuffled": pd.DataFrame(related).iloc[order, order[::-1]],
    }[form]
    fit = paper.lmm("y ~ x + (1 | school) + (1 + z | area)", samples.design(data), relmat={"area": matrix})
    terms = [
        (same(data["school"]), columns(data, 1)),
        (related[np.ix_(data["area"], data["area"])], columns(data, 1, "z")),
    ]
    check(fit, Dense(data["y"], columns(data, 1, "x"), terms, weights(data)), data)


@given(ragged, st.sampled_from([np.asarray, sparse.csr_array, lambda matrix: lambda j, k: matrix[j, k]]))
@few
@pytest.mark.slow
def test_known_pair_probabilities_follow_rows_past_missing_values(data, form):
    chances = np.random.default_rng(len(data)).uniform(0.05, 0.5, (len(data),) * 2)
    chances, keep = chances + chances.T, np.arange(len(data)) % 11 != 3
    fit = paper.lmm(samples.SLOPES, samples.design(data.assign(x=data["x"].where(keep)), joint=form(chances)))
    used = data[keep]
    model = Dense(
        used["y"],
        columns(used, 1, "x", "z"),
        [(same(used["school"]), columns(used, 1, "z"))],
        1 / chances[np.ix_(keep, keep)],
    )
    assert fit.deviance == pytest.approx(model.profile(fit.theta)[0], rel=1e-9)
    model.assert_optimal(samples.estimates(fit))


@given(ragged, st.booleans())
@few
def test_clusters_weighted_by_units(data, known_sizes):
    data["size"] = 40 + data["school"] if known_sizes else data.groupby("school")["w2"].transform("sum")
    design = samples.design(data, fpc=[None, "size"] if known_sizes else None)
    fit, model = paper.lmm(samples.SLOPES, design, cluster_weighting="units"), dense.of_schools(data)
    model.w = model.w / (data["size"].to_numpy()[model.pairs[:, 0]] - 1)
    check(fit, model, data)


@given(seeds, st.integers(1, 5))
@few
@pytest.mark.slow
def test_all_pairs_equal_the_explicit_sum_over_n_squared_pairs(seed, size):
    """Under simple random sampling of rows, Σ_k w_jk is exactly (N - 1) w_j."""
    data = samples.schools(seed, [1, 1, 2, 7, size] * 6).assign(w=3.0, stratum=0)
    fit = paper.lmm(samples.SLOPES, jaxpl.SurveyDesign(data, "pupil", weights="w"), pairs="all")
    weight, terms = (
        1 / dense.pair_probabilities(data, ["pupil"], ["w"]),
        [(same(data["school"]), columns(data, 1, "z"))],
    )
    model = Dense(data["y"], columns(data, 1, "x", "z"), terms, weight, all_pairs=True)
    assert fit.n_pairs == len(model.pairs) == len(data) * (len(data) - 1) // 2
    assert fit.deviance == pytest.approx(model.profile(fit.theta)[0], rel=1e-10)
    model.assert_optimal(samples.estimates(fit), 1e-8)
    # The explicit sum also gives each PSU its partners' own scores, which total nearly 0.
    np.testing.assert_allclose(
        samples.errors(fit),
        np.sqrt(np.diag(model.sandwich(samples.estimates(fit), data["pupil"], data["stratum"]))),
        rtol=0.06,
    )


@given(ragged, st.sampled_from([1, 1e5]))
@few
@pytest.mark.slow
def test_all_pairs_by_subtraction_under_any_design(data, scale):
    data["w1"] *= scale
    fit, correlated = paper.lmm(samples.SLOPES, samples.design(data), pairs="all"), dense.of_schools(data)
    at, x, z, w = (
        samples.estimates(fit),
        columns(data, 1, "x", "z"),
        data["z"].to_numpy(),
        (data["w1"] * data["w2"]).to_numpy(),
    )
    features = np.column_stack([z**0, 2 * z, z * z, z**0])
    residual, variance = data["y"].to_numpy() - x @ at[:3], features @ at[3:]
    single = -(np.log(2 * np.pi * variance) + residual**2 / variance) / 2
    loglik = correlated.w @ (correlated.pair_logliks(at) - single[correlated.pairs].sum(1)) + (w.sum() - 1) * w @ single
    assert fit.converged
    assert fit.deviance == pytest.approx(-2 * loglik - (w.sum() - 1) * w.sum(), rel=1e-10)
    own = np.hstack(
        [x * (residual / variance)[:, None], features * ((residual**2 / variance - 1) / variance / 2)[:, None]]
    )
    score = correlated.w @ (correlated.scores(at) - own[correlated.pairs].sum(1)) + (w.sum() - 1) * w @ own
    # All N² pairs inform the rows' total variances. Only the correlated ones inform its split with the residual.
    assert fit.singular or np.abs([*score[:3], score[3] - score[6]]).max() < 1e-5 * correlated.w.sum()
    assert fit.singular or np.abs(score[3:]).max() < max(1e-5 * correlated.w.sum(), 1e-11 * w.sum() ** 2)


@pytest.mark.slow
def test_large_clusters_cut_into_many_tiles():
    data = samples.schools(3, [150, 70, 90, 33, 2, 1, 65, 17, 40, 100, 3, 64])
    check(paper.lmm(samples.SLOPES, samples.design(data)), dense.of_schools(data), data)
