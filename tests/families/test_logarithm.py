import jax
import numpy as np

from jaxpl.families._logarithm import log


def test_it_is_the_logarithm(x64):
    x = np.exp(np.linspace(-700, 700, 10_001))
    np.testing.assert_allclose(log(x), np.log(x), rtol=1e-15, atol=1e-15)
    np.testing.assert_allclose(jax.hessian(log)(3.0), jax.hessian(jax.numpy.log)(3.0))
    assert not np.isfinite(log(np.array([0, -1, np.inf, np.nan]))).any()
