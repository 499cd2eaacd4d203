import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxpl
from tests import samples

jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "jaxpl", derandomize=True, deadline=None, database=None, max_examples=20, suppress_health_check=list(HealthCheck)
)
settings.load_profile("jaxpl")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def pisa():
    return jaxpl.SurveyDesign(jaxpl.datasets.pisa_nz(), **samples.PISA)


@pytest.fixture(scope="session")
def pisa_fit(pisa):
    return jaxpl.lmm("PV1MATH ~ ST04Q01 + MATHEFF + (1 | SCHOOLID)", pisa)


@pytest.fixture
def data():
    return samples.schools()


@pytest.fixture(scope="session")
def slopes_fit():
    return jaxpl.lmm(samples.SLOPES, samples.design(samples.schools()))
