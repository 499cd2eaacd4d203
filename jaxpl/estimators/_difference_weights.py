"""The weight of the differences in each factor's pairs: as given, or from a first fit."""

from collections.abc import Mapping

import numpy as np

from jaxpl._codes import is_nested
from jaxpl._errors import InputError, option
from jaxpl.estimators._nested_differences import nested_weights
from jaxpl.pairs._links import Link, own_partners
from jaxpl.pairs._pairing import Pairing
from jaxpl.results._model import Model


def given_differences(model: Model) -> np.ndarray | None:
    """None if differences play no part. `"auto"` starts from 0."""
    given = model.options.difference_weight
    names = model.factor_names
    if isinstance(given, Mapping):
        if set(given) != set(names):
            raise InputError(f"{option('difference_weight')} needs a number for each of {', '.join(names)}.")
        return np.array([given[name] for name in names], float)
    return np.full(len(names), 0.0 if isinstance(given, str) else float(given)) if given else None


def _chains(links: list[Link], factors: list[int]) -> list[list[int]]:
    """Runs of factors, each nested in the next. Crossed and related factors stand alone."""
    chains: list[list[int]] = []
    for factor in factors:
        plain = (chain for chain in chains if links[chain[-1]].relatedness is links[factor].relatedness is None)
        inner = next((chain for chain in plain if is_nested(links[chain[-1]].codes, links[factor].codes)), None)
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
    counts = own_partners(pairing.links, order)
    weights = np.where(np.array(counts) > 0, partner_weights.T, 0)
    found = np.zeros(len(order))
    for chain in _chains(pairing.links, [f for f in order if totals[f] > 1e-9 * totals.sum() and weights[f].sum() > 0]):
        # The harmonic mean, over pairs, of 1 plus a row's number of partners.
        sizes = np.array([weights[f].sum() / (weights[f] / (1 + counts[f])).sum() for f in chain])
        found[chain] = nested_weights(totals[chain], products[chain] / totals[chain], sizes - 1)
    return found
