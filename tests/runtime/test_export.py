"""Every kernel lowers for CUDA, with no call back to the host. Nothing here needs or measures a GPU."""

import functools

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxpl
from jaxpl.pairs._links import Link
from jaxpl.pairs._tiling import Workload, tile
from jaxpl.runtime import _running
from jaxpl.runtime._devices import AXIS
from jaxpl.runtime._passes import range_total
from jaxpl.sums import _node_pairs
from jaxpl.sums import _tile_kernels as kernels
from tests import samples

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

GENERAL = [kernels.loglik, kernels.gradient, kernels.observed_information, kernels.psu_scores]
LINEAR = [kernels.gram, kernels.variance_gradient, kernels.variance_information, kernels.expected_information]
RELATED = {"school": np.kron(np.eye(20), [[1, 0.5], [0.5, 1]])}


class Caught(Exception):
    pass


@pytest.fixture
def tiles_of(data, monkeypatch):
    """The pair arrays that a fit would sum."""

    def stop(self, pairs, informations=()):
        if informations:
            raise Caught(pairs)
        return made(self, pairs)

    def tiles_of(estimator, formula, **options):
        with pytest.raises(Caught) as caught:
            estimator(formula, samples.design(data.assign(k=data["area"] % 3)), **options)
        return caught.value.args[0]

    made = _running.Runtime.tile_sums
    monkeypatch.setattr(_running.Runtime, "tile_sums", stop)
    return tiles_of


def lower(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text
    return text


def lower_kernel(kernel, pairs, mesh=None):
    size = pairs.structure.n_parameters
    arguments = {kernels.partner_weights: (), kernels.psu_information: (np.ones(size), np.eye(size))}
    function = functools.partial(range_total, kernel, mesh)
    return lower(function, pairs, np.int32(0), np.int32(1), *arguments.get(kernel, [np.ones(size)]))


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_linear_kernels(tiles_of, precision):
    options = {"cluster_weighting": "rows", "difference_weight": 2, "compress": False, "precision": precision}
    pairs = tiles_of(jaxpl.lmm, "y ~ x + (z | school) + (1 | area)", **options)
    for kernel in [*GENERAL, *LINEAR, kernels.psu_information, kernels.correlations, kernels.partner_weights]:
        assert ("xf32>" in lower_kernel(kernel, pairs)) == (precision == "float32")


@pytest.mark.parametrize(
    "options", [{"relmat": RELATED}, {"pairs": "all"}, {"devices": "all", "compress": False}], ids=list
)
def test_related_all_pairs_and_sharded_kernels(tiles_of, options):
    pairs = tiles_of(jaxpl.lmm, samples.INTERCEPT, **options)
    for kernel in GENERAL + LINEAR:
        lower_kernel(kernel, pairs, Mesh(np.array(jax.devices()), (AXIS,)) if "devices" in options else None)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("I(y > 1) ~ x + (z | school)", {"family": "binomial"}),
        ("I(y > 1) ~ x + (1 | school)", {"family": "binomial", "compress": False}),
        ("I(y > 1) ~ x + (z | school)", {"family": "binomial", "link": "probit", "compress": False}),
        ("k ~ x + (z | school)", {"family": "poisson", "compress": False}),
        ("k ~ x + (1 | school) + (1 | area)", {"family": "ordinal"}),
        ("area ~ x + (1 | school)", {"family": "negative_binomial"}),
    ],
)
def test_quadrature_kernels(tiles_of, formula, options):
    pairs = tiles_of(jaxpl.glmm, formula, **options)
    information = kernels.expected_information if options["family"] == "binomial" else kernels.observed_information
    for kernel in (kernels.psu_scores, kernels.outer_information, information):
        lower_kernel(kernel, pairs)


@pytest.mark.parametrize("options", [{}, {"family": "binomial"}], ids=["linear", "logistic"])
def test_stagewise_kernels(data, options, monkeypatch):
    asked, compiled = {}, _running.compiled

    def watch(kernel, static, arguments, quick):
        asked[kernel] = arguments
        return compiled(kernel, static, arguments, quick)

    monkeypatch.setattr(_running, "compiled", watch)
    jaxpl.stagewise("I(y > 1) ~ x + (1 | school)", samples.design(data), scaling="size", small_sample=True, **options)
    assert len(asked) >= 3
    for kernel, arguments in asked.items():
        lower(kernel, *arguments)


def test_the_kernel_of_row_sums():
    lower(_node_pairs.derivatives, np.ones((7, 1024)))


def test_the_whole_search(data):
    arrays = jaxpl.pair_arrays(samples.SLOPES, samples.design(data))
    assert "stablehlo.while" in lower(jaxpl.core.fit, arrays.pairs)


def test_an_accelerators_chunk_fits_its_budget_with_twelve_random_columns(data):
    wide = data.assign(**{f"z{i}": np.sin(i * data["pupil"]) for i in range(1, 12)})
    pairs = jaxpl.pair_arrays(f"y ~ x + ({' + '.join(wide.columns[-11:])} | school)", samples.design(wide)).pairs
    tiling = tile([Link(np.arange(400_000) // 8)], (0,), Workload(pairs.structure, backend="gpu"))
    large = type(pairs)(pairs.rows, tiling.blocks, tiling.tiles, pairs.model)
    function = functools.partial(range_total, kernels.observed_information, None)
    code = jax.jit(function).lower(large, np.int32(0), np.int32(1), np.ones(pairs.structure.n_parameters)).compile()
    assert code.memory_analysis().temp_size_in_bytes < 2**30
