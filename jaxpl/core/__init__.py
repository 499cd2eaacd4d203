"""Pure JAX functions over padded pair arrays, for use under `jit`, `vmap` and `grad`.

`jaxpl.pair_arrays` makes the arrays from a formula and a design. Nothing here imports pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
    from jaxpl.families._family import Family
    from jaxpl.families._gaussian import gaussian_loglik
    from jaxpl.sums._tiles import Pairs

# Loaded on first use: every fit imports this package, and one by row sums needs no tiles.
_HOMES = {
    "Family": "families._family",
    "Pairs": "sums._tiles",
    "Solution": "core._fit",
    "fit": "core._fit",
    "gaussian_loglik": "families._gaussian",
}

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


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxpl.core' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxpl.{_HOMES.get(name, 'core._interface')}"), name)


def __dir__() -> list[str]:
    return __all__
