"""A fit leaves the process as it found it, and nothing that it keeps can harm a later one."""

import gc
import os
import threading

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxpl
from jaxpl.runtime import _compile, _disk_cache, _threads
from tests import samples

ONES = np.ones(3, np.float32)


def doubled(values):
    return 2 * values


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxpl"


@pytest.fixture
def builds(monkeypatch):
    """Runs `doubled` as a new process would, and says whether that had to be compiled."""
    jobs, compile_job = [], _compile._compile
    monkeypatch.setattr(_compile, "_compile", lambda job: jobs.append(job) or compile_job(job))

    def builds(values=ONES):
        jobs.clear()
        monkeypatch.setattr(_compile, "_jobs", type(_compile._jobs)())
        np.testing.assert_array_equal(
            _compile.call(_compile.compiled(doubled, (), (values,), True).result(), values), 2
        )
        return bool(jobs)

    return builds


def test_compiled_code_is_kept_in_a_private_folder(cache, builds):
    assert [builds(), builds()] == [True, False]
    assert [path.stat().st_mode & 0o077 for path in (cache, *cache.iterdir())] == [0, 0]
    assert jax.config.jax_compilation_cache_dir is None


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

    def flaky(values):
        if failures:
            raise failures.pop()
        return values

    with pytest.raises(MemoryError):
        _compile.compiled(flaky, (), (ONES,), True, False).result()
    np.testing.assert_array_equal(_compile.call(_compile.compiled(flaky, (), (ONES,), True, False).result(), ONES), 1)


def test_overlapping_fits_restore_the_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    entered, leave = threading.Event(), threading.Event()

    def other_fit():
        with _threads.numerics():
            entered.set()
            leave.wait(60)

    before, other = threads(), threading.Thread(target=other_fit)
    with _threads.numerics():
        other.start()
        entered.wait(60)
    assert 1 in threads()
    leave.set()
    other.join()
    assert threads() == before


@pytest.mark.parametrize("compress", [True, False])
def test_the_default_device_is_honoured(data, compress, monkeypatch):
    used, build = set(), _compile._build
    monkeypatch.setattr(_compile, "_build", lambda job, built_in: used.add(job.device) or build(job, built_in))
    monkeypatch.setattr(_compile, "_jobs", type(_compile._jobs)())
    with jax.default_device(jax.devices()[2]):
        assert jaxpl.lmm(samples.INTERCEPT, samples.design(data), compress=compress).converged
    assert used == {jax.devices()[2]}
    assert not jax.config.jax_enable_x64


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
