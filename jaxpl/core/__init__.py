"""Pure JAX functions over padded pair arrays, for use under `jit`, `vmap` and `grad`.

`jaxpl.pair_arrays` makes the arrays from a formula and a design. Nothing here imports pandas.
"""

from jaxpl.core._family import Family, gaussian_loglik
from jaxpl.core._fit import Solution, fit
from jaxpl.core._interface import (
    PairTerms,
    information,
    loglik,
    pair_terms,
    profile_deviance,
    psu_scores,
    reweight,
    with_outcome,
)
from jaxpl.core._pairs import Pairs

__all__ = [
    "Family",
    "PairTerms",
    "Pairs",
    "Solution",
    "fit",
    "gaussian_loglik",
    "information",
    "loglik",
    "pair_terms",
    "profile_deviance",
    "psu_scores",
    "reweight",
    "with_outcome",
]
