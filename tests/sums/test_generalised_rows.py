"""A generalised model's row sums give the tiles' estimates and errors, to a thousandth of a standard error."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpl
from jaxpl import _tuning, core
from jaxpl.sums.tiles._plan import TilePlan
from tests import samples

pytestmark = [pytest.mark.slow, pytest.mark.device]


def sample(slope=0.0, scale=1.0, level=0.0, schools=48):
    generator = np.random.default_rng(1)
    data = samples.schools(2, [1, 14, 25, 30] * (schools // 4))
    data = data.assign(district=data["school"] // 4, area=data["area"] % 12, girl=data["pupil"] % 2)
    school, district, area, of_slope = generator.normal(size=(4, schools))
    eta = level + scale * data["x"].clip(-2.4, 2.4) / 2 + 0.7 * school[data["school"]]
    eta += 0.5 * district[data["district"]] + 0.4 * area[data["area"]] + slope * of_slope[data["school"]] * data["z"]
    latent = eta + generator.logistic(size=len(data))
    count = generator.poisson(generator.gamma(3, np.exp(np.minimum(eta, 3) + 0.5) / 3))
    return data.assign(yes=latent > 0, grade=np.digitize(latent, [-1, 1]), count=count)


@pytest.fixture
def both_ways(monkeypatch):
    def fits(formula, data, **options):
        found = []
        for cost, way in (np.inf, "row sums"), (0, "tiles"):
            monkeypatch.setattr(_tuning, "COST_OF_AN_INTEGRATED_CELL", cost)
            monkeypatch.setattr(TilePlan, "tile_size", (8, 1e9))
            found.append(jaxpl.glmm(formula, samples.design(data), **{"family": "binomial"} | options))
            assert found[-1].converged and found[-1].summation.startswith(way)
        samples.assert_same_fit(*found, 1e-3)
        np.testing.assert_allclose(*(fit.tidy()["df"] for fit in found), rtol=1e-3)
        np.testing.assert_allclose(
            *(fit.family_parameters()[["estimate", "se"]] for fit in found), rtol=1e-3, atol=1e-4
        )
        return found

    return fits


@pytest.mark.parametrize(
    "data", [{}, {"scale": 10}, {"level": -4.5, "schools": 200}], ids=["usual", "eta_from_minus_12_to_12", "rare"]
)
def test_a_binary_outcome(both_ways, data):
    rows, tiles = both_ways("yes ~ x + (1 | school)", sample(**data))
    assert rows.difference_weight == pytest.approx(tiles.difference_weight, rel=1e-3) and rows.difference_weight > 0


def test_replicates(both_ways):
    data = sample()
    replicates = samples.design(data).replicates("bootstrap", n=4, seed=1)
    rows, tiles = both_ways("yes ~ x + (1 | school)", data)
    by_tiles = tiles.resample(replicates)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tuning, "COST_OF_AN_INTEGRATED_CELL", np.inf)
        samples.assert_same_fit(rows.resample(replicates), by_tiles, 1e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("yes ~ x + (1 | school) + (1 | area)", {}),
        ("yes ~ x + z + (z | school)", {"efficient": False}),
        ("grade ~ x + (1 | district) + (1 | school)", {"family": "ordinal", "cluster": "school"}),
        ("count ~ x + offset(z / 9) + (girl | school)", {"family": "negative_binomial"}),
    ],
    ids=["crossed", "slope", "ordinal_groups_that_span_psus", "counts_with_a_slope_on_a_factor"],
)
def test_other_models(both_ways, formula, options):
    both_ways(formula, sample(slope=0.6 * ("(z |" in formula)), **options)


def test_too_few_nodes_are_found_out(both_ways, monkeypatch):
    monkeypatch.setattr(_tuning, "GRID_NODES", (4, 6, 16))
    assert "on 16 nodes" in both_ways("yes ~ x + (1 | school)", sample(scale=4))[0].summation


def test_the_cost_follows_the_rows_and_the_pure_functions_need_no_pairs(x64):
    """10⁸ pairs, which may not be visited."""
    generator = np.random.default_rng(0)
    group = np.repeat(np.arange(32), 2500)
    data = pd.DataFrame({"g": group, "x": generator.normal(size=len(group))})
    data["y"] = data["x"] / 2 + generator.normal(size=32)[group] + generator.logistic(size=len(group)) > 0
    arguments = "y ~ x + (1 | g)", jaxpl.SurveyDesign(data, "g")
    options = {"family": "binomial", "efficient": False, "max_pairs": 1}
    fit = jaxpl.glmm(*arguments, **options)
    assert fit.n_pairs > 9e7 and abs(fit.coef()["x"] - 0.5) < 3 * fit.se()["x"]
    pairs = jaxpl.pair_arrays(*arguments, **options).pairs
    solution = core.fit(pairs)
    assert solution.converged
    np.testing.assert_allclose(solution.parameters, samples.estimates(fit), atol=1e-5)
    away = solution.parameters + 0.1
    np.testing.assert_allclose(jax.grad(core.loglik, 1)(pairs, away), core.psu_scores(pairs, away).sum(0), rtol=1e-5)
