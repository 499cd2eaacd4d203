import jax
import numpy as np
import pytest

from jaxpl.search._cone import Cone

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("cone", [Cone((2,)), Cone((1, 1, 1)), Cone((3, 1), before=2, after=1)], ids=str)
def test_the_nearest_point_meets_the_optimality_conditions_in_ill_conditioned_metrics(cone):
    generator, size = np.random.default_rng(0), len(cone.basis)
    rotations = np.linalg.qr(generator.normal(size=(300, size, size)))[0]
    metrics = rotations * 10 ** generator.uniform(-5, 0, (300, 1, size)) @ rotations.swapaxes(1, 2)
    targets = generator.normal(size=(300, size))
    points = np.asarray(jax.jit(jax.vmap(cone.nearest))(targets, np.linalg.inv(metrics)))
    gradients = np.einsum("nab,nb->na", metrics, points - targets)
    assert jax.vmap(cone.violation)(points, gradients).max() < 1e-8
    assert np.linalg.eigvalsh(cone.matrix(points)).min() > -1e-12


def test_the_boundary_test_sees_a_way_down_that_theta_hides():
    cone, at_zero = Cone((2,)), np.zeros(3)
    assert cone.violation(at_zero, np.array([1.0, 0, 1])) == 0
    # Each variance alone goes uphill, but both together, perfectly correlated, go down.
    assert cone.violation(at_zero, np.array([1.0, 3, 1])) > 1
