"""A list of pairs gives the sums of the tiles that it was made from."""

import jax
import numpy as np
import pytest

from jaxpl.sums._listed import listed
from tests import paper, samples

KINSHIP = 0.5 * np.eye(40, k=1) + 0.5 * np.eye(40, k=-1) + 1.2 * np.eye(40)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (samples.SLOPES, {"difference_weight": 2}),
        ("y ~ x + offset(z) + (z | school) + (1 | area)", {}),
        (samples.INTERCEPT, {"relmat": {"school": KINSHIP}}),
    ],
    ids=["differences", "across_psus", "relatedness"],
)
def test_every_sum(data, x64, formula, options):
    pairs = paper.pair_arrays(formula, samples.design(data), compress=False, **options).pairs
    parameters = pairs.rows.start + 0.02

    def every_sum(sums):
        return (
            sums.gradient(parameters),
            sums.gram(parameters),
            sums.variance_information(parameters),
            sums.information(parameters, "observed"),
            sums.psu_scores(parameters, 256),
        )

    found = jax.jit(lambda own: every_sum(listed(own.sums(own.tiling))))(pairs)
    expected = jax.jit(lambda own: every_sum(own.sums(own.tiling)))(pairs)
    for own, known in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, known, atol=1e-11 * np.abs(known).max())
