"""How much weight to give the likelihood of pairs' differences.

A cluster of m rows has one sum and m - 1 differences, but a pair has one of each. For balanced nesting, the composite
likelihood's precision and that of the whole cluster each have one eigenvalue a level. The weights make the two
proportional, so that β is the maximum-likelihood one. With one factor that is c = 2ρ(m - 2)/(1 + ρ).
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

PerLevel = Float[np.ndarray, " levels"]


def nested_weights(shares: PerLevel, correlations: PerLevel, partners: PerLevel) -> PerLevel:
    """For the pairs that meet at each level, innermost first: their total weight, ρ, and number for each row."""
    count = len(shares)
    rho = np.clip(correlations, 0, 1 - 1e-9)
    below = 1 + np.cumsum(partners) - partners
    # Row l: the eigenvalue of averaging over each kind of partner, for contrasts between the groups of level l.
    averaging = np.tri(count + 1, count, -1) - np.eye(count + 1, count) * below / partners
    variances = np.maximum(1 + averaging @ (rho * partners), 1 - rho.max())
    plain = (1 - averaging * rho) / (1 - rho**2) @ shares
    per_weight = (1 - averaging) / (2 * (1 - rho)) * shares
    wanted = plain[-1] * variances[-1] / variances - plain
    weights = np.zeros(count)
    for level in reversed(range(count)):
        weights[level] = max(wanted[level] - per_weight[level] @ weights, 0) / per_weight[level, level]
    return weights
