"""Pair likelihoods for binary and count outcomes.

Differentiating a quadrature rule through a Cholesky factor fails when the covariance is singular, as it is
for a lone random intercept. A normal integral obeys ∂L/∂v = ½ ∂²L/∂η² and ∂L/∂c = ∂²L/∂η_j∂η_k instead, so
every derivative is another integral on the same nodes, finite even at a variance of 0.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxpl._errors import InputError
from jaxpl.core._arrays import Array, Pair
from jaxpl.core._family import Family
from jaxpl.core._quadrature import Table, one_effect, probit_effects, two_effects
from jaxpl.core._responses import Logit, Probit, Response

# For (mean_j, mean_k, v_j, v_k, c): the orders in η_j and η_k, and the factor, of the equivalent derivative.
_EQUIVALENTS = ((1, 0, 1.0), (0, 1, 1.0), (2, 0, 0.5), (0, 2, 0.5), (1, 1, 1.0))
_COST_PER_NODE = 6


@dataclass(frozen=True)
class Integral:
    """The pair log-likelihood of a response, by a quadrature rule."""

    response: Response
    rule: Callable[..., tuple[Array, Table]]
    nodes: int

    def __call__(self, outcomes: Pair, means: Pair, variances: Pair, covariance: Array) -> Array:
        # Always in float64: the derivatives in a variance are small differences of large terms.
        values = (jnp.asarray(value, float) for value in (*outcomes, *means, *variances, covariance))
        return _integrate(self, 0, *values)[0].astype(jnp.result_type(covariance))

    def expected(self, _truth: tuple, *trial: Any) -> Array:
        """The expectation over a binary pair's four outcomes, for derivatives at the true moments."""

        def term(first: Array, second: Array) -> Array:
            loglik = self((first, second), *trial)
            return jax.lax.stop_gradient(jnp.exp(loglik)) * loglik

        return jax.vmap(term)(jnp.array([0.0, 0, 1, 1]), jnp.array([0.0, 1, 0, 1])).sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integrate(integral: Integral, order: int, *values: Array) -> tuple[Array, Table]:
    if order > 4:
        raise InputError("Binomial and Poisson pair likelihoods have first and second derivatives only.")
    return integral.rule(integral.response, integral.nodes, order, values[:2], values[2:4], values[4:6], values[6])


def _integrate_jvp(integral: Integral, order: int, values: tuple, tangents: tuple) -> tuple[Any, Any]:
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[:2]):
        raise InputError("Binary and count outcomes are discrete: there is no derivative in them.")
    log_integral, table = _integrate(integral, order + 2, *values)

    def change(a: int, b: int) -> Array:
        return sum(
            factor * table[a + i][b + j] * tangent
            for (i, j, factor), tangent in zip(_EQUIVALENTS, tangents[2:], strict=True)
            if not isinstance(tangent, SymbolicZero)
        )

    kept = [row[: order + 1 - a] for a, row in enumerate(table[: order + 1])]
    changes = [[change(a, b) - entry * change(0, 0) for b, entry in enumerate(row)] for a, row in enumerate(kept)]
    return (log_integral, kept), (change(0, 0), changes)


_integrate.defjvp(_integrate_jvp, symbolic_zeros=True)


def nodes_for(response: Response, deviation: float) -> int:
    """Enough nodes for random effects with up to this standard deviation, from a short list of counts."""
    base, per_unit = response.nodes
    counts = (32, 48, 64, 96, 128, 192, 256, 384)
    return next((count for count in counts if count >= base + per_unit * deviation), counts[-1])


@functools.cache
def discrete_family(response: Response, nodes: int, single_effect: bool) -> Family:
    """`single_effect` promises that the two rows of every pair share one random effect and have no other."""
    rule = one_effect if single_effect else probit_effects if isinstance(response, Probit) else two_effects
    integral = Integral(response, rule, nodes)
    return Family(
        f"{response.family} ({response.link})",
        integral,
        inverse_link=response.inverse_link,
        working_response=response.working_response,
        expected_loglik=integral.expected if isinstance(response, Logit) else None,
        cost=_COST_PER_NODE * (nodes**2 if rule is two_effects else nodes),
    )


def response_of(family: Family) -> Response | None:
    """The built-in response behind a family, if there is one."""
    return family.pair_loglik.response if isinstance(family.pair_loglik, Integral) else None
