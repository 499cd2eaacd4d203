"""How much weight to give the likelihood of pairs' differences.

A cluster of m rows has one sum and m - 1 differences, but a pair has one of each. For balanced nesting, the composite
likelihood's precision and that of the whole cluster each have one eigenvalue a level. The weights make the two
proportional, so that β is the maximum-likelihood one. With one factor that is c = 2ρ(m - 2)/(1 + ρ).
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxpl._codes import is_nested
from jaxpl._errors import InputError, option
from jaxpl._options import Options
from jaxpl.pairs._pairing import Grouping, Pairing, finest_partners

PerLevel = Float[np.ndarray, " levels"]


def _nested_weights(shares: PerLevel, correlations: PerLevel, partners: PerLevel) -> PerLevel:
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


def given_differences(options: Options, names: list[str]) -> np.ndarray | None:
    """None if differences play no part. `"auto"` starts from 0."""
    given = options.difference_weight
    if isinstance(given, Mapping):
        if set(given) != set(names):
            raise InputError(f"{option('difference_weight')} needs a number for each of {', '.join(names)}.")
        return np.array([given[name] for name in names], float)
    return np.full(len(names), 0.0 if isinstance(given, str) else float(given)) if given else None


def _chains(groupings: list[Grouping], factors: list[int]) -> list[list[int]]:
    """Runs of factors, each nested in the next. Crossed and related factors stand alone."""
    chains: list[list[int]] = []
    for factor in factors:
        plain = (chain for chain in chains if groupings[chain[-1]].relatedness is groupings[factor].relatedness is None)
        inner = next((chain for chain in plain if is_nested(groupings[chain[-1]].codes, groupings[factor].codes)), None)
        if inner is None:
            chains.append(inner := [])
        inner.append(factor)
    return chains


def automatic_differences(pairing: Pairing, partner_weights: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """`correlations` holds Σ w and Σ w ρ_jk for each factor's pairs, from the fit without differences.

    One number serves all clusters: following each cluster's own sample size would bring bias if that is informative.
    """
    order = pairing.finest_first
    totals, products = correlations
    counts = finest_partners(pairing.groupings, order)
    weights = np.where(np.array(counts) > 0, partner_weights.T, 0)
    found = np.zeros(len(order))
    for chain in _chains(
        pairing.groupings, [f for f in order if totals[f] > 1e-9 * totals.sum() and weights[f].sum() > 0]
    ):
        # The harmonic mean, over pairs, of 1 plus a row's number of partners.
        sizes = np.array([weights[f].sum() / (weights[f] / (1 + counts[f])).sum() for f in chain])
        found[chain] = _nested_weights(totals[chain], products[chain] / totals[chain], sizes - 1)
    return found
