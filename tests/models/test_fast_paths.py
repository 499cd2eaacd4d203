"""Compression, float32 and sharding change the cost of a fit and not its result."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpl
from jaxpl.core import _runner
from jaxpl.models import _pairwise
from tests import samples


@pytest.fixture(scope="module")
def design():
    data = samples.schools(5, [9, 14, 30, 21] * 10)
    return samples.design(data.assign(room=data["pupil"] % 2))


@pytest.mark.parametrize(
    "random", ["(1 | school)", "(kind | school)", "(1 | school) + (1 | area)", "(1 | school/room)"]
)
def test_compressed_pairs_give_the_general_paths_fit(design, random):
    fast, general = (
        jaxpl.lmm(f"y ~ x + z + {random}", design, compress=c, information="observed") for c in (True, False)
    )
    assert fast.optimiser.passes == 2 < general.optimiser.passes
    assert fast.deviance == pytest.approx(general.deviance, rel=1e-11)
    samples.assert_same_fit(fast, general)


def test_replicates_agree_on_every_path(design, monkeypatch):
    replicates = design.replicates("bootstrap", n=6, seed=1)
    fast, general = (jaxpl.lmm("y ~ x + (1 + room | school)", design, compress=c) for c in (True, False))
    expected = general.resample(replicates)
    samples.assert_same_fit(fast.resample(replicates), expected)
    samples.assert_same_fit(fast.resample(jaxpl.ReplicateWeights(replicates.to_frame(), method="bootstrap")), expected)
    monkeypatch.setattr(_pairwise, "_LONG_PASS", 0)
    samples.assert_same_fit(general.resample(replicates), expected)


@pytest.mark.parametrize("formula", [samples.SLOPES, samples.INTERCEPT])
def test_float32_is_within_a_hundredth_of_a_standard_error(formula):
    data = samples.schools(6, [60] * 200)
    design = samples.design(data.assign(y=data["y"] + 1e4, z=data["z"] + 2000))
    single, double = (jaxpl.lmm(formula, design, precision=precision) for precision in ("float32", "float64"))
    assert single.converged
    assert single.deviance != double.deviance
    samples.assert_same_fit(single, double, 0.01)


@pytest.mark.parametrize("formula", [samples.SLOPES, "y ~ x + (1 | school) + (1 | area)"])
def test_several_devices(design, formula):
    assert len(jax.devices()) == 3
    samples.assert_same_fit(jaxpl.lmm(formula, design, devices="all"), jaxpl.lmm(formula, design))


HOST = """
import json, sys, jax
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate",
    initialization_timeout=120,
)
import jaxpl
from tests import samples
fit = jaxpl.lmm(samples.SLOPES, samples.design(samples.schools()), devices="all")
print(json.dumps([jax.device_count(), jax.local_device_count(), *samples.estimates(fit), *samples.errors(fit)]))
"""


def test_two_processes(slopes_fit):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command, root = [sys.executable, "-c", HOST, address], samples.DATA.parent.parent
    hosts = [subprocess.Popen([*command, rank], cwd=root, stdout=subprocess.PIPE, text=True) for rank in "01"]
    try:
        outputs = [host.communicate(timeout=240)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for output in outputs:
        found = json.loads(next(line for line in output.splitlines() if line.startswith("[2,")))
        np.testing.assert_allclose(
            found, [2, 1, *samples.estimates(slopes_fit), *samples.errors(slopes_fit)], rtol=1e-6
        )


def test_the_pairs_go_to_the_device_once(data, monkeypatch):
    sent, put = [], jax.device_put
    monkeypatch.setattr(_runner.jax, "device_put", lambda tree: sent.append(tree) or put(tree))
    assert jaxpl.lmm(samples.SLOPES, samples.design(data)).optimiser.passes > 5
    assert len(sent) == 1


def test_progress_states_the_pair_count_first_and_is_silent_off_a_terminal(data, capsys, monkeypatch):
    monkeypatch.setattr(_pairwise, "_LONG_PASS", 0)
    jaxpl.lmm(samples.SLOPES, samples.design(data))
    assert capsys.readouterr() == ("", "")
    jaxpl.lmm(samples.SLOPES, samples.design(data), progress=True)
    shown = capsys.readouterr()
    assert shown.out == ""
    assert shown.err.strip().startswith("Fitting 590 pairs |")


def test_an_interrupt_cancels_the_slices_not_yet_begun():
    begun = []

    def work(index):
        begun.append(index)
        if index == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(_runner.in_order(work, range(1000), threaded=True))
    assert len(begun) < 40
