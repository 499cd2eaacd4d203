"""A fit leaves the process as it found it, and nothing that it keeps can harm a later one."""

import gc
import os
import subprocess
import sys
import timeit

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxpl
from jaxpl.runtime import _compile, _disk_cache, _steps
from tests import paper, samples

ONES = np.ones(3, np.float32)


def twice(values):
    return 2 * values


twice.__module__ = "jaxpl.stand_in"  # Only jaxpl's own kernels are kept.
doubled = _steps.kernel(twice)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxpl"


@pytest.fixture
def builds(monkeypatch):
    """Runs `doubled` as a new process would, and says whether that had to be compiled."""
    compiled = []
    compile_kernel = _compile._compile
    monkeypatch.setattr(_compile, "_compile", lambda *job: compiled.append(job) or compile_kernel(*job))

    def builds(values=ONES):
        compiled.clear()
        with monkeypatch.context() as forgetful, _steps.stepping():
            forgetful.setattr(_steps, "program", _compile.Program)
            np.testing.assert_array_equal(doubled(values), 2)
        return bool(compiled)

    return builds


def test_compiled_code_is_kept_in_a_private_folder(cache, builds):
    assert [builds(), builds()] == [True, False]
    assert [path.stat().st_mode & 0o077 for path in (cache, *cache.iterdir())] == [0, 0]
    assert jax.config.jax_compilation_cache_dir is None


def test_only_what_can_be_named_in_full_is_kept(cache):
    device = jax.devices()[0]
    assert _disk_cache.path_of((twice, 1.0), device) not in (None, _disk_cache.path_of((twice, 1), device))
    assert [_disk_cache.path_of((twice, own), device) for own in (printed, object(), ONES)] == [None] * 3


def test_a_damaged_entry_is_replaced(cache, builds):
    builds()
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [builds(), builds()] == [True, False]


def test_a_folder_that_others_can_write_is_not_used(cache, builds):
    builds()
    cache.chmod(0o777)
    assert builds()


def test_a_cache_that_cannot_be_written_is_harmless(cache, builds):
    cache.write_text("a file is in the way")
    assert [builds(), builds()] == [True, True]


def test_one_variable_switches_the_cache_off(cache, builds, monkeypatch):
    monkeypatch.setenv("JAXPL_NO_CACHE", "1")
    assert [builds(), builds(), cache.exists()] == [True, True, False]


def test_the_oldest_entries_go_when_the_cache_is_full(cache, builds, monkeypatch):
    builds()
    (first,) = cache.iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(_disk_cache, "MOST_BYTES", 1.5 * first.stat().st_size)
    builds(ONES[:2])
    assert [path == first for path in cache.iterdir()] == [False]


def test_a_failed_compilation_is_not_remembered():
    failures = [MemoryError()]

    @_steps.kernel
    def flaky(values):
        if failures:
            raise failures.pop()
        return values

    with _steps.stepping():
        with pytest.raises(MemoryError):
            flaky(ONES)
        np.testing.assert_array_equal(flaky(ONES), 1)


def test_a_fit_leaves_the_blas_threads_alone(data, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    monkeypatch.setattr(
        _steps, "program", lambda own: seen.append(None if seen else threads()) or _compile.program(own)
    )
    before = threads()
    jaxpl.lmm(samples.INTERCEPT, samples.design(data))
    assert seen[0] == before == threads()


@pytest.mark.slow
@pytest.mark.parametrize("compress", [True, False])
def test_the_default_device_is_honoured(data, compress, monkeypatch):
    used = set()
    monkeypatch.setattr(_steps, "program", lambda signature: used.add(signature.device) or _compile.program(signature))
    with jax.default_device(jax.devices()[2]):
        assert jaxpl.lmm(samples.INTERCEPT, samples.design(data), compress=compress).converged
    assert used == {jax.devices()[2]}
    assert not jax.config.jax_enable_x64


def test_with_jit_disabled(data, slopes_fit):
    with jax.disable_jit():
        samples.assert_same_fit(paper.lmm(samples.SLOPES, samples.design(data)), slopes_fit, 1e-12)


def test_a_warning_reaches_code_whose_globals_have_no_name(data):
    names = {"jaxpl": jaxpl, "design": samples.design(data)}
    call = "jaxpl.lmm('y ~ x + I(2 * x) + (1 | school)', design)"
    for run in (lambda: exec(call, names), lambda: timeit.timeit(call, globals=names, number=1)):
        with pytest.warns(jaxpl.CollinearityWarning):
            run()


FIT = """
import threading, jaxpl
from tests import samples
def fit():
    print(jaxpl.lmm(samples.SLOPES, samples.design(samples.schools()), efficient=False).se()["x"])
"""


def printed(code, **environment):
    root = samples.DATA.parent.parent
    return float(subprocess.check_output([sys.executable, "-c", FIT + code], cwd=root, env=os.environ | environment))


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_and_finds_its_code_on_disk(slopes_fit):
    code = "jaxpl.lmm\nthreading.Thread(target=lambda: (threading.main_thread().join(), fit())).start()"
    assert printed(code) == pytest.approx(slopes_fit.se()["x"])


@pytest.mark.slow
def test_beside_the_cache_of_jax(tmp_path, slopes_fit):
    environment = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "XDG_CACHE_HOME": str(tmp_path / "ours"),
    }
    assert [printed("fit()", **environment) for _ in range(2)] == pytest.approx([slopes_fit.se()["x"]] * 2)
    assert [path.name for path in tmp_path.iterdir()] == ["jax"]


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(jaxpl.lmm, {}), (jaxpl.lmm, {"compress": False}), (jaxpl.stagewise, {"scaling": "size"})],
    ids=["row_sums", "tiles", "stagewise"],
)
def test_arrays_are_freed_without_the_garbage_collector(data, estimator, options):
    """It counts objects, not bytes, so it would let the arrays of many replicates pile up."""

    def left_by_a_fit():
        gc.collect()
        design = samples.design(data)
        estimator(samples.INTERCEPT, design, **options).resample(design.replicates("bootstrap", n=3, seed=1))
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        return [type(thing) for thing in gc.garbage if type(thing).__module__.startswith("jaxpl")]

    estimator(samples.INTERCEPT, samples.design(data), **options)
    gc.disable()
    try:
        assert left_by_a_fit() == []
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
