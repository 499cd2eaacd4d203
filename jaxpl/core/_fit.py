"""The fit as a pure function of the pair arrays, differentiable by the implicit function theorem."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxpl._arrays import Array, Count, Scalar, Truth, Vector
from jaxpl._structure import Entries
from jaxpl.core._objective import objective_of
from jaxpl.core._pairs import Pairs, Start
from jaxpl.core._small_sample import completed
from jaxpl.runtime._steps import constant, program_of_kernels
from jaxpl.search._cone import parameter_cone
from jaxpl.search._quasi_newton import Search, Settings, Status, minimise
from jaxpl.sums._interface import Optimum


class Solution(NamedTuple):
    """`parameters` is laid out as `pairs.structure` describes; the next three are slices of it."""

    parameters: Vector
    beta: Vector
    components: Entries
    sigma2: Scalar | None
    converged: Truth
    evaluations: Count


def _search(pairs: Pairs, tolerance: float, max_evaluations: float) -> Search:
    objective = objective_of(pairs)
    start = pairs.start
    structure = pairs.sums.structure
    size = structure.n_parameters - structure.n_fixed * pairs.sums.is_linear  # β is profiled out.
    is_known = start.information is not None
    information = np.zeros((size, size)) if start.information is None else start.information
    settings = Settings(tolerance / pairs.strictness, max_evaluations, pairs.largest)
    return minimise(
        objective, objective.point_of(start.parameters), structure.n_parameters, information, is_known, settings
    )


@program_of_kernels("check", "full_output")
def fit(
    pairs: Pairs,
    start: Vector | None = None,
    *,
    tolerance: float = 1e-9,
    max_evaluations: float = 200,
    check: bool = True,
    full_output: bool = False,
) -> Any:
    """Maximise the weighted pairwise likelihood. Returns a `Solution`. Check `converged`: a pure function cannot warn.

    Works under `jit` and `vmap`, and is differentiable in the weights and in continuous outcomes.

    check: test at the optimum that a shortcut in the sums is accurate, as a part of `converged`.
    full_output: return the search's whole record instead, which `covariance` takes in place of the parameters.
    """
    begun = pairs.start if start is None else Start(pairs.standardised(start))
    fixed = constant(replace(pairs, start=begun))
    search = _search(fixed, *constant((tolerance, 1.0 * max_evaluations)))
    errors = fixed.sums.errors(search, fixed.design.n_rows) if check else ()
    if full_output:
        return Optimum(search, errors)
    structure = pairs.structure
    parameters = pairs.units.restore(_as_optimum_of(pairs, search.best.parameters))[: structure.n_parameters]
    return Solution(
        parameters,
        beta=parameters[structure.fixed],
        components=parameters[structure.components],
        sigma2=parameters[structure.components.stop] if structure.has_residual else None,
        converged=(search.status == int(Status.CONVERGED)) & (jnp.array(errors) <= 1).all(),
        evaluations=search.evaluations,
    )


@jax.custom_jvp
def _as_optimum_of(pairs: Pairs, parameters: Vector) -> Vector:
    return parameters


@functools.partial(_as_optimum_of.defjvp, symbolic_zeros=True)
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """Differentiate x = Π(x + score(x, data)), which holds at an optimum, on the boundary or inside."""
    parameters = _as_optimum_of(*primals)
    leaves, tree = jax.tree.flatten(primals[0].sums)
    changes = dict(enumerate(jax.tree.leaves(tangents[0].sums)))
    changes = {place: change for place, change in changes.items() if not isinstance(change, SymbolicZero)}

    def score(moved: dict[int, Array]) -> Vector:
        sums = jax.tree.unflatten(tree, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])
        return sums.gradient(parameters).gradient

    gradient, change = jax.jvp(score, ({place: leaves[place] for place in changes},), (changes,))
    sums = jax.tree.unflatten(tree, leaves)
    information = completed(sums.information(parameters, "observed"))
    cone = parameter_cone(sums.structure)
    balance = jax.lax.stop_gradient(cone.balance(information))
    kept = cone.project(parameters * balance + gradient / balance)[1]
    system = jnp.eye(len(balance)) - kept + kept @ (information / jnp.linalg.outer(balance, balance))
    return parameters, jnp.linalg.solve(system, kept @ (change / balance)) / balance
