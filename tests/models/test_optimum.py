"""The search finds the optimum, on the boundary too, and says when it has not."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpl
from tests import dense, paper, samples


@pytest.mark.parametrize("first", range(0, 300, 100))
@pytest.mark.slow
def test_no_fit_ends_above_the_best_of_several_unbounded_starts(first):
    singular = 0
    for seed in range(first, first + 100):
        generator = np.random.default_rng(seed)
        data = samples.schools(seed, [3, 4, 5, 4] * 4, sd=generator.choice([0, 0, 0.05, 0.3], 2))
        formula = [samples.SLOPES, "y ~ x + z + (1 + z || school)", samples.INTERCEPT][seed % 3]
        fit, model = paper.lmm(formula, samples.design(data)), dense.of_schools(data)
        free = [[0, 1, 2], [0, 2], [0]][seed % 3]

        def deviance(theta, model=model, free=free):
            return model.profile(theta @ np.eye(3)[free])[0] / model.w.sum()

        best = min(optimize.minimize(deviance, start).fun for start in generator.normal(0, 0.7, (3, len(free))))
        assert fit.converged, seed
        assert deviance(fit.theta) <= best + 1e-10, seed
        singular += fit.singular
    assert 30 < singular < 100


def test_clusters_of_two_with_equal_weights_give_maximum_likelihood():
    design = jaxpl.SurveyDesign(samples.schools(1, [2] * 120), "school")
    samples.assert_same_fit(paper.lmm(samples.SLOPES, design), paper.naive_ml(samples.SLOPES, design))


@pytest.mark.parametrize("formula", [samples.SLOPES, samples.INTERCEPT])
@pytest.mark.parametrize("size", [30, 500])
def test_variances_far_above_the_residual(formula, size):
    data = samples.schools(2, sd=(size, size * (formula == samples.SLOPES)))
    fit = paper.lmm(formula, samples.design(data))
    assert fit.converged
    assert fit.theta[0] > size / 10
    model = dense.of_schools(data)
    theta = np.pad(fit.theta, (0, 3 - len(fit.theta)))
    assert all(model.profile(theta)[0] < model.profile(theta * factor)[0] for factor in (0.99, 1.01))


def test_a_fit_that_runs_out_of_evaluations_says_so(data):
    with pytest.warns(jaxpl.ConvergenceWarning, match="max_evaluations"):
        fit = paper.lmm(samples.SLOPES, samples.design(data), max_evaluations=2)
    assert not fit.converged
    assert fit.optimiser.status == "evaluation_limit"
    assert "NOT CONVERGED" in fit.summary()


def test_an_outcome_that_is_constant_within_groups_is_reported(data):
    data["y"] = data.groupby("school")["y"].transform("mean")
    with pytest.warns(jaxpl.ConvergenceWarning, match="residual variance"):
        assert not paper.lmm(samples.INTERCEPT, samples.design(data)).converged


def test_a_nested_factor_starts_near_its_variance_when_only_the_outer_one_has_a_slope():
    data = samples.schools(2, [24] * 200, sd=(0.7, 0.5)).assign(home=lambda d: d["pupil"] // 3)
    data["y"] += 0.6 * np.random.default_rng(0).normal(size=1600)[data["home"]]
    fit = paper.lmm("y ~ x + z + (z | school) + (1 | home)", samples.design(data), compress=False)
    first, *_, last = fit.optimiser.deviances
    pairs = np.sum(data.groupby("school").apply(lambda d: d["w1"].iloc[0] * d["w2"].sum() ** 2, include_groups=False))
    assert first - last < 1e-3 * pairs


def test_the_record_stays_with_the_fit(slopes_fit):
    record = slopes_fit.optimiser
    assert len(record.deviances) == record.iterations + 1 <= record.evaluations
    assert record.deviances[0] > record.deviances[-1] == slopes_fit.deviance
    assert record.boundary_violation < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "options"),
    [("y", {}), ("y", {"compress": False}), ("I(y > 1)", {"family": "binomial"})],
    ids=["row_sums", "tiles", "series"],
)
def test_the_next_model_of_an_analysis_compiles_nothing(monkeypatch, outcome, options):
    """It has one more covariate, whose missing values drop some rows."""
    compilations = []
    monkeypatch.setenv("JAXPL_NO_CACHE", "1")
    data = samples.schools(1, [14, 15, 16, 16] * 10, sd=(0.4, 0.2))
    design = samples.design(data.assign(more=np.sin(data["pupil"]).where(data["pupil"] % 29 > 0)))
    estimator = paper.glmm if "family" in options else paper.lmm

    def listen(event, *_, **__):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    def fit(more):
        estimator(
            f"{outcome} ~ x * z * kind + I(x**2){more} + (1 | school)", design, efficient=True, **options
        ).summary()
        return len(compilations)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 1)()  # So the listener hears something, even if an earlier test has compiled this model.
    assert 0 < fit("") == fit(" + more")
    jax.monitoring.unregister_event_duration_listener(listen)
