"""Every kernel lowers for CUDA, with no call back to the host. Nothing here needs or measures a GPU."""

import functools
from dataclasses import replace

import jax
import numpy as np
import pytest
from jaxpl.core._batch import fit_stacked
from jaxpl.core._classes import Classes
from jaxpl.core._optimiser import Settings
from jaxpl.core._runner import range_total
from jaxpl.models._frames import model_frames
from jaxpl.models._options import Options

import jaxpl
from jaxpl.core import _kernels, _stagewise
from jaxpl.core._objective import objective_of
from jaxpl.models._api import stagewise_estimator
from tests import samples

pytestmark = pytest.mark.usefixtures("x64")

GENERAL = [_kernels.loglik, _kernels.gradient, _kernels.observed_information, _kernels.psu_scores]
LINEAR = [_kernels.gram, _kernels.variance_gradient, _kernels.variance_information, _kernels.expected_information]


def lower(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text
    return text


def lower_kernel(kernel, pairs, *args):
    return lower(functools.partial(range_total, (kernel, None)), pairs, np.int32(0), np.int32(1), *args)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_linear_kernels(data, precision):
    pairs = jaxpl.pair_arrays("y ~ x + (z | school) + (1 | area)", samples.design(data)).pairs
    pairs = replace(pairs, model=replace(pairs.model, precision=precision)).with_rows(z_class=np.zeros(256, np.int32))
    for kernel in GENERAL + LINEAR:
        text = lower_kernel(kernel, pairs, np.ones(pairs.structure.n_parameters))
        assert ("xf32>" in text) == (precision == "float32")
    classes = Classes(pairs.model, np.ones((1, 3)), ((True, False), (False, True)))
    for kernel in (classes.kernel, classes.psu_kernel):
        lower_kernel(kernel, pairs)


@pytest.mark.parametrize(
    ("family", "link", "random"), [("binomial", "logit", "1"), ("binomial", "probit", "z"), ("poisson", "log", "z")]
)
def test_quadrature_kernels(data, family, link, random):
    pairs = jaxpl.pair_arrays(
        f"I(y > 1) ~ x + ({random} | school)", samples.design(data), family=family, link=link
    ).pairs
    for kernel in GENERAL + [_kernels.expected_information] * (family == "binomial"):
        lower_kernel(kernel, pairs, np.ones(pairs.structure.n_parameters))


def test_stagewise_kernels(data):
    design = samples.design(data)
    clusters = stagewise_estimator(design, *model_frames(samples.SLOPES, design), "gk", Options()).problem().with_rows()
    for kernel in _stagewise.STAGEWISE:
        lower(kernel, clusters, np.ones(7))


def test_the_whole_search(data):
    pairs = jaxpl.pair_arrays(samples.SLOPES, samples.design(data)).pairs
    leaves, tree = jax.tree.flatten(pairs)
    static = objective_of(pairs.model), tree, (None,) * len(leaves)
    assert "stablehlo.while" in lower(functools.partial(fit_stacked, static), leaves, np.ones((4, 7)), Settings())
