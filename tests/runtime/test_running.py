"""Precision, devices and progress change the cost of a fit and not its result."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxpl.runtime import _threads
from tests import paper, samples

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def design():
    data = samples.schools(5, [9, 14, 30, 21] * 10)
    return samples.design(data.assign(room=data["pupil"] % 2))


@pytest.mark.parametrize("formula", [samples.SLOPES, samples.INTERCEPT])
def test_float32_is_within_a_hundredth_of_a_standard_error(formula):
    data = samples.schools(6, [60] * 200)
    design = samples.design(data.assign(y=data["y"] + 1e4, z=data["z"] + 2000))
    single, double = (paper.lmm(formula, design, precision=precision) for precision in ("float32", "float64"))
    assert single.converged
    assert single.deviance != double.deviance
    samples.assert_same_fit(single, double, 0.01)


@pytest.mark.parametrize("formula", [samples.SLOPES, "y ~ x + (1 | school) + (1 | area)"])
def test_several_devices(design, formula):
    assert len(jax.devices()) == 3
    spread = paper.lmm(formula, design, efficient=True, devices="all", compress=False)
    plain, replicates = paper.lmm(formula, design, efficient=True), design.replicates("bootstrap", n=3, seed=1)
    samples.assert_same_fit(spread, plain)
    samples.assert_same_fit(spread.resample(replicates), plain.resample(replicates))


HOST = """
import json, sys, jax
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate",
    initialization_timeout=120,
)
import jaxpl
from tests import samples
fit = jaxpl.lmm(samples.SLOPES, samples.design(samples.schools()), efficient=False, devices="all", compress=False)
print(json.dumps([jax.device_count(), jax.local_device_count(), *samples.estimates(fit), *samples.errors(fit)]))
try:
    jaxpl.lmm(samples.SLOPES, samples.design(samples.schools(rank)), efficient=False, devices="all", compress=False)
except jaxpl.InputError as error:
    print(error)
"""


def test_two_processes_share_a_fit_and_refuse_different_data(slopes_fit):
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
        assert "Host 1 was given other data" in output
        found = json.loads(next(line for line in output.splitlines() if line.startswith("[2,")))
        np.testing.assert_allclose(
            found, [2, 1, *samples.estimates(slopes_fit), *samples.errors(slopes_fit)], rtol=1e-6
        )


def test_progress_states_the_pair_count_first_and_is_silent_off_a_terminal(data, capsys):
    paper.lmm(samples.SLOPES, samples.design(data))
    assert capsys.readouterr() == ("", "")
    paper.lmm(samples.SLOPES, samples.design(data), progress=True)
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
        list(_threads.in_order(work, range(1000)))
    assert len(begun) < 40
