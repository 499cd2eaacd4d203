import gc
import os
import subprocess
import sys
import tempfile

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

import jaxpl
from jaxpl import _tuning
from tests import paper, samples
from tests.surveys import files

matplotlib.use("agg")
gc.set_threshold(50_000, 20, 100)  # Tracing makes millions of objects, few of them garbage.

jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Hypothesis draws constants from whichever of our modules are loaded, so examples would depend on the order of tests.
providers.is_local_module_file = lambda path: False
settings.register_profile(
    "jaxpl",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("jaxpl")


# The samples are small, so the tests would otherwise spend most of their time optimising code that hardly runs.
_tuning.COMPILER_EFFORT = 0
QUICK_COMPILING = [
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_use_fusion_emitters=false",
]


def is_known_to_xla(flags):
    """An unknown flag ends the process. An accelerator's code is compiled as usual."""
    command = [sys.executable, "-c", "import jax; assert jax.default_backend() == 'cpu'"]
    return not subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode


def pytest_configure(config):
    """The workers share compiled code with each other, and not with the user."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
        for name in ("JAX_COMPILATION_CACHE_DIR", "JAXPL_NO_CACHE"):
            os.environ.pop(name, None)
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *filter(is_known_to_xla, QUICK_COMPILING)])


@pytest.fixture(scope="session")
def survey_files(tmp_path_factory):
    files.write(folder := tmp_path_factory.mktemp("surveys"))
    return folder


@pytest.fixture
def optimised(monkeypatch):
    """For the few tests that compute for longer than they compile."""
    monkeypatch.setattr(_tuning, "COMPILER_EFFORT", 1)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def pisa():
    return jaxpl.SurveyDesign(jaxpl.datasets.pisa_nz(), **samples.PISA)


@pytest.fixture(scope="session")
def pisa_fit(pisa):
    return paper.lmm("PV1MATH ~ ST04Q01 + MATHEFF + (1 | SCHOOLID)", pisa)


@pytest.fixture
def data():
    return samples.schools()


@pytest.fixture(scope="session")
def slopes_fit():
    return paper.lmm(samples.SLOPES, samples.design(samples.schools()))
