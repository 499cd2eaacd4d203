"""The Gaussian pair log-likelihood at each pair of a basis's nodes, differentiated by JAX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpl._arrays import Array, Scalar
from jaxpl._structure import Structure
from jaxpl.families._gaussian import loglik_of_sums
from jaxpl.sums._rows import Pattern

Evaluator: TypeAlias = Callable[[Float[np.ndarray, "7 cells"]], Float[np.ndarray, "13 cells"]]


def derivatives(arguments: Float[Array, "7 cells"]) -> Float[Array, "13 cells"]:
    """The log-likelihood, its gradient and its Hessian in (v_j, v_k, c). This one kernel serves every linear model.

    The arguments are those three, the difference weight, and the sums of 1, r_j² and r_j r_k.
    """

    def one(cell: Float[Array, " 7"]) -> Float[Array, " 13"]:
        def loglik(first: Scalar, second: Scalar, covariance: Scalar) -> Scalar:
            return loglik_of_sums(cell[4], (cell[5], 0 * cell[5]), cell[6], (first, second), covariance, cell[3])

        def slopes(moments: Float[Array, " 3"]) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(loglik, (0, 1, 2))(*moments)
            return jnp.stack(gradient), jnp.stack([value, *gradient])

        hessian, lower = jax.jacfwd(slopes, has_aux=True)(cell[:3])
        return jnp.concatenate([lower, hessian.ravel()])

    return jax.vmap(one, 1, 1)(arguments)


class Coefficients(NamedTuple):
    """Of 1, r_j² and r_j r_k in the log-likelihood, with slopes in (v_j, v_k, c); and a pair's expected Hessian.

    Second derivatives of the coefficients would cancel to noise if a variance were large.
    """

    values: Float[np.ndarray, "3 cells"]
    slopes: Float[np.ndarray, "moments 3 cells"]
    bends: Float[np.ndarray, "moments moments cells"]


class NodePairs(NamedTuple):
    """Cells are [pattern, node, node], and then, for rows on their own, each node with an independent copy."""

    structure: Structure
    features: Float[np.ndarray, "moments cells variances"]  # (v_j, v_k, c) = features @ variances.
    finest: Float[np.ndarray, "cells factors"]  # Marks the finest factor that a cell's pairs share.
    difference_weights: Float[np.ndarray, " cells"]
    n_paired: int

    def coefficients(self, variances: np.ndarray, evaluate: Evaluator) -> Coefficients:
        arguments = np.empty((7, 4, len(self.finest)))
        arguments[:3], arguments[3] = (self.features @ variances)[:, None], self.difference_weights
        arguments[4:, :3] = np.eye(3)[:, :, None]
        arguments[4, 3], arguments[5, 3], arguments[6, 3] = 1, 2 * arguments[0, 3], arguments[2, 3]  # As expected.
        found = evaluate(arguments.reshape(7, -1)).reshape(13, 4, -1)
        return Coefficients(found[0, :3], found[1:4, :3], found[4:, 3].reshape(3, 3, -1))

    def observed_bends(
        self, variances: np.ndarray, statistics: Float[np.ndarray, "3 cells"], evaluate: Evaluator
    ) -> Float[np.ndarray, "moments moments cells"]:
        arguments = np.vstack([self.features @ variances, self.difference_weights, statistics])
        return evaluate(arguments)[4:].reshape(3, 3, -1)

    def rescaled(self, coefficients: Coefficients, scale: float) -> Coefficients:
        """With every variance multiplied by `scale`, which is only a change of the outcome's unit."""
        if scale == 1:
            return coefficients
        units = np.array([[1], [1 / scale], [1 / scale]])
        values = coefficients.values * units
        values[0] -= (1 + self.difference_weights / 2) * np.log(scale)
        return Coefficients(values, coefficients.slopes * (units / scale), coefficients.bends / scale**2)

    def chained(self, slopes: Float[np.ndarray, "moments 3 cells"]) -> Float[np.ndarray, "3 variances cells"]:
        """The coefficients' derivatives in the variance parameters."""
        return np.einsum("msc,mcv->svc", slopes, self.features)


def node_pairs(
    structure: Structure, z: np.ndarray, patterns: Sequence[Pattern], finest_first: Sequence[int], singles: bool
) -> NodePairs:
    pattern, left, right = np.indices((len(patterns), len(z), len(z))).reshape(3, -1)
    shared, n_paired = np.array(patterns)[pattern], len(pattern)
    if singles:
        left, right = (np.append(side, np.arange(len(z))) for side in (left, right))
        shared = np.pad(shared, ((0, len(z)), (0, 0)))
    moments = [structure.covariance_features(z[a], z[b]) for a, b in ((left, left), (right, right), (left, right))]
    moments[2] = moments[2] * shared[:, structure.owners]
    residual = np.broadcast_to(np.array([1.0, 1, 0])[:, None, None], (3, len(left), 1))
    first = np.array(finest_first)[shared[:, finest_first].argmax(1)]
    finest = np.eye(len(finest_first))[first] * shared.any(1, keepdims=True)
    return NodePairs(
        structure, np.concatenate([np.array(moments), residual], -1), finest, np.zeros(len(left)), n_paired
    )
