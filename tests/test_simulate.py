import numpy as np
import pandas as pd
import pytest

import jaxpl
from jaxpl import simulate
from tests import paper, samples

FORMULA = "y ~ x + z + (1 + z | cluster)"


@pytest.mark.parametrize("effects", ["normal", "skewed"])
def test_a_population_has_the_stated_moments(effects):
    people = simulate.population(40_000, 2, sd=(2, 1, 0.5), correlation=0.6, effects=effects, seed=0)
    np.testing.assert_allclose(people[["b0", "b1", "error"]].cov(), [[4, 1.2, 0], [1.2, 1, 0], [0, 0, 0.25]], atol=0.1)
    assert (people["b0"].skew() > 1) == (effects == "skewed")
    np.testing.assert_allclose(people["y"], people.eval("5 * x + z + b0 + b1 * z + error"))


def test_rows_are_drawn_as_often_as_their_weights_say():
    people = simulate.population(8, [3, 4, 5, 6] * 2, n_strata=2, seed=1).assign(
        drawn=lambda rows: 2 + (rows["b0"] > 0)
    )
    weighted = np.zeros(len(people))
    for seed in range(400):
        design = simulate.sample(people, ["cluster", "unit"], [2, "drawn"], strata="stratum", seed=seed)
        weighted[design.data["unit"]] += design.weights
    np.testing.assert_allclose(weighted / 400, 1, atol=0.35)
    assert weighted.mean() / 400 == pytest.approx(1, abs=0.03)


def test_a_sample_size_must_not_vary_within_its_parent():
    with pytest.raises(jaxpl.InputError, match="the same within"):
        simulate.sample(
            simulate.population(4, 5).assign(n=lambda rows: 1 + rows["unit"] % 2), ["cluster", "unit"], [2, "n"]
        )


def test_batched_fits_equal_single_ones():
    designs = [
        simulate.sample(simulate.population(60, 8, seed=s), ["cluster", "unit"], [40, 4], seed=s) for s in range(3)
    ]
    table = simulate.fit_many(FORMULA, iter(designs), ["pairwise", "stagewise_gk"])
    assert table.pop("converged").all()
    for number, design in enumerate(designs):
        np.testing.assert_allclose(
            table.loc[number, "pairwise"], samples.estimates(paper.lmm(FORMULA, design)), atol=1e-6
        )
        np.testing.assert_allclose(
            table.loc[number, "stagewise_gk"],
            samples.estimates(paper.stagewise(FORMULA, design, scaling="gk")),
            atol=1e-6,
        )


def small(seed):
    people = simulate.population(40, 8, sd=(0.7, 0, 1), seed=seed)
    return simulate.sample(people, ["cluster", "unit"], [25 + seed % 5, 3 + seed % 3], seed=seed)


@pytest.mark.slow
def test_a_study_gives_what_a_loop_over_fits_gives():
    formula = "y ~ x + (1 | cluster)"
    designs = [*map(small, range(6)), small(6).subset(np.arange(len(small(6).weights)) == 0)]
    estimators = {"batched": "pairwise", "one by one": paper.lmm, "efficient": {"efficient": True}}
    found = simulate.study(formula, iter(designs), estimators, truth={"x": 5})
    np.testing.assert_allclose(found.loc["batched"], found.loc["one by one"], rtol=1e-4, atol=1e-7)
    fits = pd.concat(paper.lmm(formula, design, efficient=True).tidy()[1:] for design in designs[:-1])
    expected = {
        "bias": fits["estimate"].mean() - 5,
        "bias_mcse": fits["estimate"].std() / 6**0.5,
        "spread": fits["estimate"].std(),
        "mean_se": fits["se"].mean(),
        "coverage": np.mean((fits["ci_low"] < 5) & (fits["ci_high"] > 5)),
        "power": 1,
        "n_failed": 1,
    }
    assert found.loc[("efficient", "x"), list(expected)].to_dict() == pytest.approx(expected)
    assert "is constant" in found.estimates["failure"].iloc[-1] and len(found.plot().axes) == 3


@pytest.mark.slow
@pytest.mark.parametrize("information", ["expected", "observed"])
def test_a_study_of_samples_whose_pairs_fill_several_chunks(information):
    design = samples.design(samples.schools(1, [2, 3, 4] * 1000))
    found = simulate.study(samples.SLOPES, [design], truth={}, information=information).estimates
    fit = paper.lmm(samples.SLOPES, design, information=information)
    np.testing.assert_allclose(found["estimate"], samples.estimates(fit), rtol=1e-5)
    np.testing.assert_allclose(found["se"], samples.errors(fit), rtol=1e-5)


@pytest.mark.slow
def test_a_study_keeps_the_best_of_its_starts_where_a_slope_has_a_far_value():
    design, slopes = samples.with_a_far_value(15)
    found = simulate.study("y ~ x + (x | g)", [design], truth={}).estimates
    assert found["estimate"][4] == pytest.approx(slopes.var(), rel=0.3)


def test_a_study_says_what_is_wrong():
    with pytest.raises(jaxpl.InputError, match=r"No sample could be fitted.*no column 'w'"):
        simulate.study("y ~ w + (1 | cluster)", [small(1)], truth={})
    with pytest.raises(jaxpl.InputError, match="truth names 'X'"):
        simulate.study("y ~ x + (1 | cluster)", [small(1)], "naive", truth={"X": 5})
