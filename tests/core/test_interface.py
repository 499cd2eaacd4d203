"""The functional interface: values, derivatives and transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpl
from jaxpl import core
from tests import dense, paper, samples

pytestmark = [pytest.mark.slow, pytest.mark.device]

AT = np.array([0.8, 1.1, 0.4, 0.9, -0.2, 0.5, 1.2])
THETA = np.array([0.9, -0.3, 0.6])


@pytest.fixture(scope="module")
def pairs():
    return paper.pair_arrays(samples.SLOPES, samples.design(samples.schools())).pairs


@pytest.fixture(scope="module")
def model():
    return dense.of_schools(samples.schools())


def test_values_match_the_dense_ones(pairs, model, data):
    assert float(core.loglik(pairs, AT)) == pytest.approx(model.w @ model.pair_logliks(AT), rel=1e-12)
    assert float(core.profile_deviance(pairs, THETA)) == pytest.approx(model.profile(THETA)[0], rel=1e-12)
    np.testing.assert_allclose(core.psu_scores(pairs, AT), model.psu_totals(AT, data["school"]), atol=1e-9)
    for kind in ("expected", "observed"):
        np.testing.assert_allclose(core.information(pairs, AT, kind), model.information(AT, kind), rtol=1e-6, atol=1e-4)


def test_each_pair_appears_once_with_its_own_score_and_information(pairs, model):
    chunks = [core.pair_terms(pairs, AT, chunk) for chunk in range(pairs.n_chunks)]
    terms = core.PairTerms(*(np.concatenate(parts) for parts in zip(*chunks, strict=True)))
    real = np.flatnonzero(terms.weight)
    real = real[np.lexsort((terms.second[real], terms.first[real]))]
    np.testing.assert_array_equal(np.column_stack([terms.first, terms.second])[real], model.pairs)
    np.testing.assert_allclose(terms.weight[real], model.w)
    np.testing.assert_allclose(terms.score[real], model.scores(AT), atol=1e-10)
    np.testing.assert_allclose(
        np.tensordot(terms.weight, terms.information, 1), model.information(AT, "observed"), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("formula", "options", "errors"),
    [
        (samples.SLOPES, {"difference_weight": "auto"}, {"information": "observed"}),
        ("y ~ x + (1 | school) + (1 | area)", {"cluster_weighting": "rows"}, {"small_sample": True}),
        ("I(y > 1) ~ x + (1 | school)", {"family": "binomial"}, {}),
    ],
    ids=["tiles", "row_sums", "series"],
)
def test_the_pure_fit_and_sandwich_are_those_of_the_driver(x64, data, formula, options, errors):
    design = samples.design(data.assign(stratum=data["stratum"].where(data["school"] > 0, 9)), lonely_psu="adjust")
    fit = (paper.glmm if "family" in options else paper.lmm)(formula, design, **options, **errors)
    pairs = paper.pair_arrays(formula, design, **options).pairs
    solution = core.fit(pairs)
    covariance = jax.jit(lambda at: core.covariance(pairs, at, **errors))(solution.parameters)
    assert solution.converged
    np.testing.assert_allclose(covariance, fit.vcov("all"), rtol=1e-4, atol=1e-8)


def test_the_sandwich_is_the_dense_one(pairs, model, data):
    totals = model.psu_totals(AT, data["school"])
    deviations = totals - totals.reshape(4, 10, -1).mean(1).repeat(10, 0)
    bread = np.linalg.inv(model.information(AT, "expected"))
    np.testing.assert_allclose(core.covariance(pairs, AT), bread @ deviations.T @ deviations @ bread * 10 / 9, 1e-5)


@pytest.mark.parametrize("small_sample", [False, True])
def test_a_standard_error_is_differentiable_in_the_weights(x64, data, small_sample):
    pairs = paper.pair_arrays(samples.INTERCEPT, samples.design(data)).pairs
    direction = np.random.default_rng(1).normal(size=len(data))

    def error(step):
        moved = core.reweight(pairs, 1 + step * direction)
        return jnp.sqrt(core.covariance(moved, core.fit(moved).parameters, small_sample=small_sample)[3, 3])

    values, slopes = np.asarray(jax.jit(jax.vmap(jax.value_and_grad(error)))(np.array([0, 1e-4, -1e-4])))
    assert slopes[0] == pytest.approx((values[1] - values[2]) / 2e-4, rel=1e-4)


def test_row_sums_need_no_list_of_pairs(data, slopes_fit):
    pairs = paper.pair_arrays(samples.SLOPES, samples.design(data), max_pairs=10).pairs
    np.testing.assert_allclose(core.fit(pairs).parameters, samples.estimates(slopes_fit), atol=1e-6)
    with pytest.raises(jaxpl.LimitError, match="max_pairs"):
        core.pair_terms(pairs, AT, 0)


def test_another_outcome_may_have_any_scale_and_keeps_the_offset(data):
    formula = "y ~ x + offset(z) + (1 | school)"
    moved = data.assign(y=1e9 + 3 * data["y"])
    pairs = core.with_outcome(paper.pair_arrays(formula, samples.design(data)).pairs, moved["y"].to_numpy())
    fit = paper.lmm(formula, samples.design(moved))
    np.testing.assert_allclose(core.fit(pairs).parameters, samples.estimates(fit), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("function", "at"), [(core.loglik, AT), (core.profile_deviance, THETA)])
def test_gradients_match_finite_differences(x64, pairs, function, at):
    steps = 1e-5 * np.eye(len(at))
    values = jax.jit(jax.vmap(function, (None, 0)))(pairs, np.vstack([at + steps, at - steps])).reshape(2, -1)
    np.testing.assert_allclose(jax.jit(jax.grad(function, 1))(pairs, at), (values[0] - values[1]) / 2e-5, rtol=1e-6)


def test_the_fit_under_vmap_and_its_derivatives_match_refits(x64, pairs, data, slopes_fit):
    generator = np.random.default_rng(0)
    inside = data["y"].to_numpy()
    on_boundary = samples.schools(sd=(1, 0))["y"].to_numpy()

    def fitted(y, ratios):
        return core.fit(core.reweight(core.with_outcome(pairs, y), ratios)).parameters

    refits = jax.jit(jax.vmap(fitted))
    jacobians = jax.jit(jax.jacrev(fitted, (0, 1)))
    for y, singular in ((inside, False), (on_boundary, True)):
        ones, (dy, dr) = np.ones(len(y)), 1e-4 * generator.normal(size=(2, len(y)))
        found = np.asarray(
            refits(np.array([y, y + dy, y - dy, y, y]), np.array([ones, ones, ones, ones + dr, ones - dr]))
        )
        assert (abs(found[0, 3] * found[0, 5] - found[0, 4] ** 2) < 1e-10) == singular
        by_y, by_ratio = jacobians(y, ones)
        np.testing.assert_allclose(by_y @ dy, (found[1] - found[2]) / 2, rtol=1e-3, atol=1e-8)
        np.testing.assert_allclose(by_ratio @ dr, (found[3] - found[4]) / 2, rtol=1e-3, atol=1e-8)
        if not singular:
            np.testing.assert_allclose(found[0], samples.estimates(slopes_fit), atol=1e-6)


def test_a_poisson_fit_is_differentiable_in_its_weights(x64, data):
    design = samples.design(data.assign(count=np.random.default_rng(1).poisson(np.exp(data["y"] / 3))))
    arrays = paper.pair_arrays("count ~ x + (1 | school)", design, family="poisson")
    assert arrays.names == ["Intercept", "x", "var(Intercept | school)"]
    direction = np.random.default_rng(2).normal(size=len(arrays.rows))

    @jax.jit
    def with_slope(step):
        return jax.jvp(
            lambda t: core.fit(core.reweight(arrays.pairs, 1 + t * direction)).parameters, (step,), (jnp.ones(()),)
        )

    (above, _), (below, _), (_, slope) = (with_slope(jnp.asarray(step)) for step in (1e-3, -1e-3, 0.0))
    np.testing.assert_allclose(slope, (above - below) / 2e-3, rtol=1e-3)


def test_a_transformation_in_32_bits_is_refused(pairs):
    with pytest.raises(jaxpl.InputError, match="enable_x64"):
        jax.jit(core.loglik)(pairs, AT)


def test_arguments_of_the_wrong_length_are_refused(pairs):
    with pytest.raises(jaxpl.InputError, match="length 7"):
        core.loglik(pairs, THETA)
    with pytest.raises(jaxpl.InputError, match="length 230"):
        core.reweight(pairs, np.ones(229))


def test_core_imports_no_pandas_and_jaxpl_changes_no_jax_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); from jaxpl.core import *; "
        "assert 'pandas' not in sys.modules; "
        "import jaxpl; jaxpl.lmm; assert all(jax.config.values[key] == value for key, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_samples_of_different_sizes_go_through_vmap_as_one_batch(x64):
    designs = [
        samples.design(samples.schools(seed, sizes)) for seed, sizes in enumerate([[2] * 300, [20] * 12, [3, 7] * 20])
    ]

    def results(pairs):
        estimates = core.fit(pairs).parameters
        return estimates, core.covariance(pairs, estimates, small_sample=True)

    batch = core.stack([paper.pair_arrays(samples.INTERCEPT, design).pairs for design in designs])
    for estimates, covariance, design in zip(*jax.jit(jax.vmap(results))(batch), designs, strict=True):
        fit = paper.lmm(samples.INTERCEPT, design, small_sample=True)
        np.testing.assert_allclose(estimates[:3], fit.coef(), rtol=1e-5)
        np.testing.assert_allclose(np.diag(covariance), np.diag(fit.vcov("all")), rtol=1e-4)
    with pytest.raises(jaxpl.InputError, match="different parameters"):
        core.stack([paper.pair_arrays(formula, designs[2]).pairs for formula in (samples.INTERCEPT, samples.SLOPES)])
