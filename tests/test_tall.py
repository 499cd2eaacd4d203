import numpy as np
import pytest

from jaxpl._tall import cross_products, times


@pytest.mark.parametrize("shape", [(0, 3), (7, 0), (20_001, 9), (1500, 70)])
def test_blocks_give_the_whole_products(shape):
    generator = np.random.default_rng(0)
    rows = generator.normal(size=shape)
    weight = generator.normal(size=len(rows))
    for other in generator.normal(size=shape[1]), generator.normal(size=(shape[1], 5)):
        np.testing.assert_allclose(times(rows, other), rows @ other, atol=1e-12)
    np.testing.assert_allclose(cross_products(rows, rows[:, :2]), rows.T @ rows[:, :2], atol=1e-9)
    np.testing.assert_allclose(cross_products(rows, rows, weight), (rows.T * weight) @ rows, atol=1e-9)
