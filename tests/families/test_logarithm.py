import jax
import numpy as np
import pytest

from jaxpl.families._logarithm import by_series


@pytest.mark.parametrize(("dtype", "reach", "error"), [("float64", 700, 1e-15), ("float32", 80, 3e-7)])
def test_it_is_the_logarithm_and_the_inverse(x64, dtype, reach, error):
    x = np.exp(np.linspace(-reach, reach, 10_001)).astype(dtype)
    log, inverse = by_series(x)
    assert log.dtype == dtype
    np.testing.assert_allclose(log, np.log(x), rtol=error, atol=error)
    np.testing.assert_allclose(inverse, 1 / x, rtol=error)
    assert not np.isfinite(by_series(np.array([0, -1, np.inf, np.nan], dtype))[0]).any()


def test_its_derivatives_are_those_of_autodiff(x64):
    for transform in jax.jacrev, jax.hessian:
        np.testing.assert_allclose(transform(by_series)(3.0), transform(lambda x: (jax.numpy.log(x), 1 / x))(3.0))
