"""No cache hides a change in a user's function."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpl
from tests import samples

pytestmark = pytest.mark.slow

MODEL = "I(y > 1) ~ x + (1 | school)"
SCRIPT = """import jax, jaxpl
from tests import samples
def density(y, eta):
    return jax.nn.log_sigmoid({steepness} * (2 * y - 1) * eta)
family = jaxpl.Family.from_density("own", density)
print(jaxpl.stagewise({model!r}, samples.design(samples.schools()), family=family, scaling="size").coef()["x"])"""


def test_a_density_that_is_edited_between_processes(tmp_path):
    first, second = (
        float(
            subprocess.check_output(
                [sys.executable, "-c", SCRIPT.format(steepness=steepness, model=MODEL)],
                cwd=samples.DATA.parent.parent,
                env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
            )
        )
        for steepness in (1, 2)
    )
    assert first == pytest.approx(2 * second, rel=1e-3)


def test_a_density_that_reads_a_changed_value_and_the_earlier_fit_keeps_its_own(data):
    steepness = np.ones(1)
    family = jaxpl.Family.from_density("own", lambda y, eta: jax.nn.log_sigmoid(steepness[0] * (2 * y - 1) * eta))
    first = jaxpl.glmm(MODEL, samples.design(data), family=family)
    effects = first.ranef()["estimate"]
    steepness[0] = 2
    np.testing.assert_allclose(first.coef(), 2 * jaxpl.glmm(MODEL, samples.design(data), family=family).coef(), 1e-3)
    np.testing.assert_allclose(first.ranef()["estimate"], effects)


def test_a_correlation_that_reads_a_changed_value():
    unit = {"length": 1.0}

    def decay(first, second, log_range):
        return jnp.exp(-jnp.abs(first["wave"] - second["wave"]) / unit["length"] / jnp.exp(log_range))

    design = jaxpl.SurveyDesign(samples.read("panel"), ["psu", "person"], waves="wave", wave_weights="weight")
    own = jaxpl.Correlation("decay", decay, columns=["wave"], group="person", parameters={"log_range": 0.0})
    found = []
    for unit["length"] in (1.0, 2.0):
        found += (
            jaxpl.lmm("y ~ wave + (1 | person)", design, correlation=own).residual_parameters()["estimate"].tolist()
        )
    assert found[0] - found[1] == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Only some systems fork.")
def test_a_forked_worker_gets_an_error_and_does_not_hang():
    script = """import multiprocessing, jaxpl
from tests import samples
def fit(_):
    return jaxpl.lmm(samples.INTERCEPT, samples.design(samples.schools())).n_obs
fit(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map(fit, [0])"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=samples.DATA.parent.parent, capture_output=True, text=True, timeout=300
    )
    assert "InputError" in result.stderr and "spawn" in result.stderr


def test_the_hosts_strict_promotion_changes_nothing(data, slopes_fit):
    with jax.numpy_dtype_promotion("strict"):
        fit = jaxpl.lmm(samples.SLOPES, samples.design(data), efficient=False)
    samples.assert_same_fit(fit, slopes_fit)
