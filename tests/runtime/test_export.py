"""The whole method lowers for CUDA, with no call back to the host. Nothing here needs or measures a GPU."""

import jax
import numpy as np
import pytest

from jaxpl import _tuning, core
from jaxpl.runtime import _compile, _steps
from jaxpl.runtime._devices import Budget
from jaxpl.sums.tiles._plan import TilePlan
from tests import paper, samples

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]

RELATED = {"school": np.kron(np.eye(20), [[1, 0.5], [0.5, 1]])}


def lower(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text
    assert "lapack" not in text
    return text


def fit_with_errors(pairs):
    parameters = core.fit(pairs).parameters
    return parameters, core.covariance(pairs, parameters, small_sample=True)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (z | school) + (1 | area)", {"cluster_weighting": "rows", "difference_weight": 2}),
        ("y ~ x + (1 | school) + (1 | area)", {"cluster_weighting": "rows", "max_pairs": 1}),
        ("y ~ x + (1 | school)", {"relmat": RELATED, "pairs": "all"}),
        ("I(y > 1) ~ x + (z | school)", {"family": "binomial", "cluster_weighting": "rows"}),
        ("area ~ x + (1 | school)", {"family": "negative_binomial"}),
        ("I(y > 1) ~ x + (1 | school)", {"family": "binomial", "cluster_weighting": "rows", "max_pairs": 1}),
    ],
    ids=["tiles", "row_sums", "related", "logistic", "counts", "logistic_row_sums"],
)
def test_the_whole_fit_and_its_sandwich(data, formula, options):
    pairs = paper.pair_arrays(formula, samples.design(data), **options).pairs
    leaves, tree = jax.tree.flatten(pairs)
    assert "stablehlo.while" in lower(lambda *arrays: fit_with_errors(tree.unflatten(arrays)), *leaves)


def lower_kernel(signature):
    kernel, tree, leaves, *_ = signature

    def of_arrays(*arrays):
        given = iter(arrays)
        arguments = tree.unflatten(next(given) if type(leaf) is tuple else leaf for leaf in leaves)
        return jax.tree.leaves(kernel.function(*arguments))

    return lower(of_arrays, *(jax.ShapeDtypeStruct(*leaf) for leaf in leaves if type(leaf) is tuple))


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (paper.lmm, {"efficient": True}),
        (paper.lmm, {"precision": "float32"}),
        (paper.stagewise, {"scaling": "size", "small_sample": True}),
        (paper.stagewise, {"scaling": "size", "family": "binomial"}),
    ],
    ids=["row_sums", "float32", "stagewise", "stagewise_logistic"],
)
def test_every_kernel_that_a_driver_runs(data, estimator, options, monkeypatch):
    asked = set()
    monkeypatch.setattr(_steps, "program", lambda signature: asked.add(signature) or _compile.program(signature))
    design = samples.design(data)
    estimator("I(y > 1) ~ x + (1 | school)", design, **options).resample(design.replicates("bootstrap", n=2, seed=1))
    texts = [lower_kernel(signature) for signature in asked]
    assert any("stablehlo.while" in text for text in texts)
    assert any("xf32>" in text for text in texts) == ("precision" in options)


def test_an_accelerators_chunk_fits_its_budget_with_twelve_random_columns(monkeypatch):
    monkeypatch.setattr(TilePlan, "budget", Budget(_tuning.ACCELERATOR_SCALE, 2**28, 2**30, 2))
    data = samples.schools(0, [8] * 5000)
    wide = data.assign(**{f"z{i}": np.sin(i * data["pupil"]) for i in range(1, 12)})
    pairs = paper.pair_arrays(f"y ~ x + ({' + '.join(wide.columns[-11:])} | school)", samples.design(wide)).pairs
    code = jax.jit(core.information).lower(pairs, np.ones(pairs.structure.n_parameters)).compile()
    assert pairs.tiles.tiles.left.shape[1] >= 1024
    assert code.memory_analysis().temp_size_in_bytes < 2**30
