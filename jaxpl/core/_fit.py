"""The fit as a pure function of the pair arrays, differentiable by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxpl.core import _kernels
from jaxpl.core._arrays import Array, transformable
from jaxpl.core._family import GAUSSIAN
from jaxpl.core._objective import Joint, objective_of, search
from jaxpl.core._optimiser import Settings, Status
from jaxpl.core._pairs import Pairs
from jaxpl.core._scaling import standardiser, triangular_factor
from jaxpl.core._structure import Structure


class Solution(NamedTuple):
    """`parameters` is laid out as `pairs.structure` describes; the next three are slices of it."""

    parameters: Array
    beta: Array
    components: Array
    sigma2: Array | None
    converged: Array
    evaluations: Array


def settings_for(pairs: Pairs, settings: Settings) -> Settings:
    """Tighten the tolerance for all pairs, of which only the few correlated ones inform the covariances."""
    if pairs.rows.single_weight is None:
        return settings
    population = pairs.rows.sampling_weight.sum()
    return settings._replace(tolerance=settings.tolerance / population.clip(1, 1e8) ** 0.5)


def _plain_start(pairs: Pairs, n_rows: Array) -> Array:
    """Least squares on the working response, with its variance shared among the random effects."""
    structure, rows, family = pairs.structure, pairs.rows, pairs.model.family
    live = rows.weight > 0
    working = live * (family.working_response(rows.y) - (0 if rows.offset is None else rows.offset))
    beta = working @ rows.x / n_rows
    variance = (live * (working - rows.x @ beta) ** 2).sum() / n_rows
    components = np.eye(sum(structure.sizes))[structure.entries] / (4 * sum(structure.sizes))
    variances = np.append(components, [0.75] * structure.has_residual)
    return jnp.concatenate([beta, variance * variances, np.array(list(family.parameters.values()), float)])


@jax.custom_jvp
def _solve(pairs: Pairs, start: Array, settings: Settings) -> tuple[Array, Array, Array]:
    found = search(objective_of(pairs.model), pairs.total, start, settings)
    return found.best.parameters, found.status.astype(float), found.evaluations.astype(float)


def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """Differentiate x = Π(x + score(x, data)), which holds at an optimum, on the boundary or inside."""
    pairs, solution = primals[0], _solve(*primals)
    parameters, cone = solution[0], Joint(pairs.model).cone
    leaves, tree = jax.tree.flatten(pairs)
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def score(moved: dict[int, Array]) -> Array:
        data = jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        return data.total(_kernels.gradient, parameters)[1]

    gradient, change = jax.jvp(score, ({i: leaves[i] for i in changes},), (changes,))
    information = pairs.total(_kernels.observed_information, parameters)
    balance = jax.lax.stop_gradient(cone.balance(information))
    kept = cone.project(parameters * balance + gradient / balance)[1]
    system = jnp.eye(len(balance)) - kept + kept @ (information / jnp.outer(balance, balance))
    return solution, (jnp.linalg.solve(system, kept @ (change / balance)) / balance, *jnp.zeros(2))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@jax.jit
def _fit(pairs: Pairs, start: Array | None, settings: Settings) -> Solution:
    structure: Structure = pairs.structure
    rows = pairs.rows
    live = (rows.weight > 0)[:, None]
    # The estimates do not depend on how the data are standardised, so neither do their derivatives.
    columns, z = jax.lax.stop_gradient((live * jnp.column_stack([rows.x, rows.y]), live * rows.z))
    maps = standardiser(structure, triangular_factor(columns), z, live.sum(), pairs.model.family == GAUSSIAN)
    y, x, z = maps.apply(rows.y, rows.x, rows.z)
    scaled, units = pairs.with_rows(y=y, x=x, z=z), maps.units(structure)
    start = _plain_start(scaled, live.sum()) if start is None else jnp.linalg.solve(units.matrix, start - units.shift)
    start, settings = jax.lax.stop_gradient((start, settings_for(pairs, settings)))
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
def fit(pairs: Pairs, start: Array | None = None, *, tolerance: float = 1e-9, max_evaluations: int = 200) -> Solution:
    """Maximise the weighted pairwise likelihood. Check `converged`: a pure function cannot warn.

    Works under `jit` and `vmap`, and is differentiable in the weights and in continuous outcomes.
    """
    return _fit(pairs, start, Settings(tolerance, max_evaluations))
