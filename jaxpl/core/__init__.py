"""Pure JAX functions over padded pair arrays, for use under `jit`, `vmap` and `grad`.

`jaxpl.pair_arrays` makes the arrays from a formula and a design. Nothing here imports pandas.
"""

from jaxpl.core._fit import Solution, fit
from jaxpl.core._interface import (
    PairTerms,
    information,
    loglik,
    pair_terms,
    profile_deviance,
    psu_scores,
    reweight,
    with_offset,
    with_outcome,
    with_probabilities,
)
from jaxpl.core._pairs import Pairs
from jaxpl.core._sandwich import covariance
from jaxpl.core._stack import stack
from jaxpl.families._family import Family
from jaxpl.families._gaussian import gaussian_loglik

__all__ = [
    "Family",
    "PairTerms",
    "Pairs",
    "Solution",
    "covariance",
    "fit",
    "gaussian_loglik",
    "information",
    "loglik",
    "pair_terms",
    "profile_deviance",
    "psu_scores",
    "reweight",
    "stack",
    "with_offset",
    "with_outcome",
    "with_probabilities",
]
