"""The fit as a pure function of the pair arrays, differentiable by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxpl._arrays import Array, Count, Scalar, Truth, Values, Vector, transformable
from jaxpl._structure import Entries
from jaxpl.core._objective import Joint, Objective, parameter_cone, search, tolerance_for_all_pairs
from jaxpl.core._profile import Profile
from jaxpl.core._scaling import standardiser, triangular_factor
from jaxpl.core._start import rough_start
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._integral import Integral
from jaxpl.search._quasi_newton import Settings, Status
from jaxpl.sums._tile_kernels import has_expected_information
from jaxpl.sums._tiles import Pairs, TileSums


class Solution(NamedTuple):
    """`parameters` is laid out as `pairs.structure` describes; the next three are slices of it."""

    parameters: Vector
    beta: Vector
    components: Entries
    sigma2: Scalar | None
    converged: Truth
    evaluations: Count


def objective_of(pairs: Pairs) -> Objective:
    likelihood, sums = pairs.layout.likelihood, TileSums(pairs)
    if likelihood == GAUSSIAN:
        return Profile(sums)
    return Joint(sums, "expected" if has_expected_information(likelihood) else "observed")


@jax.custom_jvp
def _solve(pairs: Pairs, start: Vector, settings: Settings) -> tuple[Vector, Values, Values]:
    found = search(objective_of(pairs), start, settings)
    return found.best.parameters, found.status.astype(float), found.evaluations.astype(float)


def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """Differentiate x = Π(x + score(x, data)), which holds at an optimum, on the boundary or inside."""
    pairs, solution = primals[0], _solve(*primals)
    parameters, cone = solution[0], parameter_cone(pairs.structure)
    leaves, tree = jax.tree.flatten(pairs)
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def score(moved: dict[int, Array]) -> Vector:
        data = jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        return TileSums(data).gradient(parameters)[1]

    gradient, change = jax.jvp(score, ({i: leaves[i] for i in changes},), (changes,))
    information = TileSums(pairs).information(parameters, "observed")
    balance = jax.lax.stop_gradient(cone.balance(information))
    kept = cone.project(parameters * balance + gradient / balance)[1]
    system = jnp.eye(len(balance)) - kept + kept @ (information / (balance[:, None] * balance[None, :]))
    return solution, (jnp.linalg.solve(system, kept @ (change / balance)) / balance, *jnp.zeros(2))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@jax.jit
def _fit(pairs: Pairs, start: Vector | None, settings: Settings) -> Solution:
    structure, rows, likelihood = pairs.structure, pairs.rows, pairs.layout.likelihood
    live = (rows.weight != 0)[:, None]
    # The estimates do not depend on how the data are standardised, so neither do their derivatives.
    columns, z = jax.lax.stop_gradient((live * jnp.column_stack([rows.x, rows.y]), live * rows.z))
    maps = standardiser(structure, triangular_factor(columns), z, live.sum(), likelihood == GAUSSIAN)
    y, x, z = maps.apply(rows.y, rows.x, rows.z)
    scaled, units = pairs.with_rows(y=y, x=x, z=z), maps.units(structure)
    family = likelihood.response if isinstance(likelihood, Integral) else likelihood
    start = rough_start(structure, family, scaled.rows) if start is None else units.standardise(start)
    if pairs.tiles.subtracted is not None:
        settings = settings._replace(tolerance=tolerance_for_all_pairs(settings.tolerance, rows.sampling_weight.sum()))
    start, settings = jax.lax.stop_gradient((start, settings))
    parameters, status, evaluations = _solve(scaled, start, settings)
    parameters = units.restore(parameters)
    return Solution(
        parameters,
        beta=parameters[structure.fixed],
        components=parameters[structure.components],
        sigma2=parameters[structure.components.stop] if structure.has_residual else None,
        converged=status == int(Status.CONVERGED),
        evaluations=evaluations.astype(int),
    )


@transformable
def fit(pairs: Pairs, start: Vector | None = None, *, tolerance: float = 1e-9, max_evaluations: int = 200) -> Solution:
    """Maximise the weighted pairwise likelihood. Check `converged`: a pure function cannot warn.

    Works under `jit` and `vmap`, and is differentiable in the weights and in continuous outcomes.
    """
    return _fit(pairs, start, Settings(tolerance, max_evaluations))
