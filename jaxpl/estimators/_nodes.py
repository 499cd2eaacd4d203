"""How many quadrature nodes a discrete family's pairs need, and of which kind."""

import numpy as np

from jaxpl.estimators._standardise import Data
from jaxpl.estimators._weighted_pairs import WeightedPairs
from jaxpl.families._integral import Integral
from jaxpl.families._quadrature import nodes_for, rule_for, two_effects
from jaxpl.families._response import Observation, Response
from jaxpl.results._estimate import Summation
from jaxpl.sums._shared_nodes import shared_rule

WARNED_SHIFT = 0.01  # In standard errors.
_SHARED_NODES = (16, 24, 32, 48, 64, 96, 128, 192)
_MOST_WITH_SEVERAL_FACTORS = 64  # Each row then has an inner integral at every node.
_COST_PER_NODE = 6


def _response(data: Data) -> Response:
    assert data.model.response is not None
    return data.model.response


def _variance(data: Data, parameters: np.ndarray, quantile: float) -> float:
    """Of a row's random effects."""
    z = data.matrices.z[:: 1 + len(data.y) // 5000]
    variances = (z @ data.structure.matrix(parameters[data.structure.components]) * z).sum(1)
    return float(np.nan_to_num(abs(np.quantile(variances, quantile))))


def _most_shared_nodes(pairs: WeightedPairs) -> int:
    """0 if the rows of a pair cannot be integrated on shared nodes."""
    data, options = pairs.data, pairs.data.model.options
    if not pairs.pairing.patterns or options.nodes or not options.compress:
        return 0
    if data.structure.n_factors == 1:
        return _SHARED_NODES[-1] if data.raw_z.shape[1] <= 2 else 0
    return _MOST_WITH_SEVERAL_FACTORS if (data.raw_z == 1).all() else 0


def centred_rule(pairs: WeightedPairs, parameters: np.ndarray) -> Summation:
    deviation = np.sqrt(_variance(pairs.data, parameters, 0.99))
    return Summation("centred nodes", pairs.data.model.options.nodes or nodes_for(_response(pairs.data), deviation))


def first_rule(pairs: WeightedPairs, parameters: np.ndarray, least: int = 0) -> Summation:
    """Shared nodes, if there can be enough of them for the sharpest integrand."""
    data, most = pairs.data, _most_shared_nodes(pairs)
    sharpness = _response(data).sharpness(Observation(data.y, data.trials))
    needed = max(least, 6 + 8 * sharpness * _variance(data, parameters, 0.9))
    enough = [nodes for nodes in _SHARED_NODES if needed <= nodes <= most]
    return Summation("shared nodes", enough[0]) if enough else centred_rule(pairs, parameters)


def integral(pairs: WeightedPairs, summation: Summation) -> tuple[Integral, int]:
    """The pair log-likelihood, and the number of nodes on which each row has features."""
    response, nodes, structure = _response(pairs.data), summation.nodes, pairs.data.structure
    if summation.way == "shared nodes":
        per_row = nodes**2 if structure.n_factors > 1 else len(shared_rule(nodes, sum(structure.sizes))[1])
        return Integral(response, None, nodes, 2), per_row
    single = sum(structure.sizes) == 1 and pairs.rows.self_relatedness is None
    rule = rule_for(response, single, pairs.rows.single_weight is not None)
    return Integral(response, rule, nodes, _COST_PER_NODE * (nodes**2 if rule is two_effects else nodes)), 0
