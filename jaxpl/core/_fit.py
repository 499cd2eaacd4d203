"""The fit as a pure function of the pair arrays, differentiable by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxpl._arrays import Array, Count, Scalar, Truth, Values, Vector, outer, transformable
from jaxpl._structure import Entries
from jaxpl.core._accuracy import interpolation_error
from jaxpl.core._interface import standardised
from jaxpl.core._matrices import completed
from jaxpl.core._objective import parameter_cone, search, tolerance_for_all_pairs
from jaxpl.core._pairs import Pairs
from jaxpl.search._quasi_newton import Settings, Status
from jaxpl.sums._row_sums import RowSums


class Solution(NamedTuple):
    """`parameters` is laid out as `pairs.structure` describes; the next three are slices of it."""

    parameters: Vector
    beta: Vector
    components: Entries
    sigma2: Scalar | None
    converged: Truth
    evaluations: Count


@jax.custom_jvp
def _solve(pairs: Pairs, start: Vector, settings: Settings) -> tuple[Vector, Values, Values]:
    objective = pairs.objective(pairs.quickest)
    found = search(objective, start, settings)
    converged = found.status == int(Status.CONVERGED)
    if isinstance(objective.sums, RowSums):
        converged &= interpolation_error(objective.sums, pairs.rows.unused, found.best, pairs.rows.design.n_rows) <= 1
    return found.best.parameters, converged.astype(float), found.evaluations.astype(float)


def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """Differentiate x = Π(x + score(x, data)), which holds at an optimum, on the boundary or inside."""
    pairs = primals[0]
    solution = _solve(*primals)
    parameters = solution[0]
    leaves, tree = jax.tree.flatten(pairs)
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {place: change for place, change in changes.items() if not isinstance(change, SymbolicZero)}

    def score(moved: dict[int, Array]) -> Vector:
        data = jax.tree.unflatten(tree, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])
        return data.sums(data.quickest).gradient(parameters).gradient

    gradient, change = jax.jvp(score, ({place: leaves[place] for place in changes},), (changes,))
    sums = pairs.sums(pairs.quickest)
    information = completed(sums.information(parameters, "observed"))
    cone = parameter_cone(sums.structure)
    balance = jax.lax.stop_gradient(cone.balance(information))
    kept = cone.project(parameters * balance + gradient / balance)[1]
    system = jnp.eye(len(balance)) - kept + kept @ (information / outer(balance, balance))
    return solution, (jnp.linalg.solve(system, kept @ (change / balance)) / balance, *jnp.zeros(2))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@jax.jit
def _fit(pairs: Pairs, start: Vector | None, settings: Settings) -> Solution:
    structure = pairs.structure
    start = pairs.rows.start if start is None else standardised(pairs, start)
    if pairs.model.has_all_pairs:
        tolerance = tolerance_for_all_pairs(settings.tolerance, pairs.rows.weights.sampling.sum())
        settings = settings._replace(tolerance=tolerance)
    found, converged, evaluations = _solve(pairs, *jax.lax.stop_gradient((start, settings)))
    parameters = pairs.rows.units.restore(found)[: structure.n_parameters]
    return Solution(
        parameters,
        beta=parameters[structure.fixed],
        components=parameters[structure.components],
        sigma2=parameters[structure.components.stop] if structure.has_residual else None,
        converged=converged > 0,
        evaluations=evaluations.astype(int),
    )


@transformable
def fit(pairs: Pairs, start: Vector | None = None, *, tolerance: float = 1e-9, max_evaluations: int = 200) -> Solution:
    """Maximise the weighted pairwise likelihood. Check `converged`: a pure function cannot warn.

    Works under `jit` and `vmap`, and is differentiable in the weights and in continuous outcomes.
    """
    return _fit(pairs, start, Settings(tolerance, jnp.asarray(max_evaluations)))
