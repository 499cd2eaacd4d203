"""The pair log-likelihood of a discrete response: an integral over the two rows' random effects.

Differentiating a quadrature rule through a Cholesky factor fails when the covariance is singular, as it is
for a lone random intercept. A normal integral obeys ∂L/∂v = ½ ∂²L/∂η² and ∂L/∂c = ∂²L/∂η_j∂η_k instead, so
every derivative is another integral on the same nodes, finite even at a variance of 0.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxpl._arrays import Pair, Scalar, Values
from jaxpl._errors import InputError
from jaxpl.families._response import Derivative, Observation, Response

Entry: TypeAlias = tuple[Derivative, Derivative]
# log L, and derivatives of L over L. Each entry says how the first and the second row's density is differentiated.
Table: TypeAlias = tuple[Values, dict[Entry, Values]]
Rows: TypeAlias = tuple[Observation, Observation]
Rule: TypeAlias = Callable[[Response, int, list[Entry], Rows, Pair, Pair, Scalar], Table]

_NONE = Derivative()
NO_DERIVATIVE = _NONE, _NONE


def _equivalents(response: Response) -> list[tuple[Entry, float]]:
    """For mean_j, mean_k, v_j, v_k, c and each row's own parameters: the equivalent derivative, and its factor."""
    once, twice = Derivative(1), Derivative(2)
    own = [Derivative(0, (index,)) for index in range(response.n_own)]
    moments = [((once, _NONE), 1.0), ((_NONE, once), 1.0), ((twice, _NONE), 0.5), ((_NONE, twice), 0.5)]
    return [*moments, ((once, once), 1.0), *((entry, 1.0) for d in own for entry in ((d, _NONE), (_NONE, d)))]


def _combined(first: Entry, second: Entry) -> Entry:
    return first[0].then(second[0]), first[1].then(second[1])


def entries(response: Response, order: int) -> list[Entry]:
    """What a table needs for derivatives up to this order."""
    found = {NO_DERIVATIVE}
    for _ in range(order):
        found |= {_combined(entry, step) for entry in found for step, _ in _equivalents(response)}
    return sorted(found)


@dataclass(frozen=True)
class Integral:
    """A response's pair log-likelihood, by a rule with so many nodes, or without one from tables on shared nodes."""

    response: Response
    rule: Rule | None
    nodes: int
    cost: int = 1  # The work of one pair, in Gaussian pairs.

    def __call__(
        self, rows: Rows, means: Pair, variances: Pair, covariance: Scalar, table: Table | None = None
    ) -> Scalar:
        own = (value for both in zip(rows[0].own, rows[1].own, strict=True) for value in both)
        outcomes = [(row.y, row.trials) for row in rows]
        # Always in float64: the derivatives in a variance are small differences of large terms.
        outcomes, values = jax.tree.map(
            lambda v: jnp.asarray(v, float), (outcomes, (*means, *variances, covariance, *own))
        )
        return _integrate(self, 0, outcomes, values, table)[0].astype(jnp.result_type(covariance))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrate(integral: Integral, order: int, outcomes: list, values: tuple, table: Table | None) -> Table:
    if order > 2:
        raise InputError("Discrete pair likelihoods have first and second derivatives only.")
    needed = entries(integral.response, order)
    if table is not None:
        return table[0], {entry: table[1][entry] for entry in needed}
    assert integral.rule is not None
    (y1, trials1), (y2, trials2) = outcomes
    rows = Observation(y1, trials1, values[5::2]), Observation(y2, trials2, values[6::2])
    return integral.rule(integral.response, integral.nodes, needed, rows, values[:2], values[2:4], values[4])


def _integrate_jvp(integral: Integral, order: int, primals: tuple, tangents: tuple) -> tuple[Table, Any]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[0])):
        raise InputError("Binary and count outcomes are discrete: there is no derivative in them.")
    log_integral, table = _integrate(integral, order + 1, *primals)

    def change(entry: Entry) -> Values:
        terms = [
            factor * table[_combined(entry, step)] * tangent
            for (step, factor), tangent in zip(_equivalents(integral.response), tangents[1], strict=True)
            if not isinstance(tangent, SymbolicZero)
        ]
        return sum(terms[1:], terms[0])

    kept, relative = {entry: table[entry] for entry in entries(integral.response, order)}, change(NO_DERIVATIVE)
    return (log_integral, kept), (relative, {entry: change(entry) - value * relative for entry, value in kept.items()})


_integrate.defjvp(_integrate_jvp, symbolic_zeros=True)
