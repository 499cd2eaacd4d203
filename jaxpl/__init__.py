"""Mixed models for complex survey data, by weighted pairwise likelihood in JAX."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxpl._errors import (
    CollinearityWarning,
    ConvergenceWarning,
    DataWarning,
    DesignError,
    DesignWarning,
    FileError,
    FileWarning,
    FormulaError,
    FormulaWarning,
    InputError,
    JaxplWarning,
    LimitError,
    QuadratureWarning,
    SeparationError,
)
from jaxpl._version import __version__

if TYPE_CHECKING:
    from jaxpl import core, datasets, simulate
    from jaxpl.core._family import Family
    from jaxpl.design._design import SurveyDesign
    from jaxpl.design._supplied import ReplicateWeights
    from jaxpl.io._read import read_table
    from jaxpl.models._api import glmm, lmm, naive_ml, stagewise
    from jaxpl.models._research import pair_arrays
    from jaxpl.results._compare import compare
    from jaxpl.results._fit import Fit
    from jaxpl.results._pool import pool

# These can be loaded on first use, so that `jaxpl --help` needs no JAX and `jaxpl.core` no pandas.
_SUBMODULES = ("core", "datasets", "simulate")
_HOMES = {
    "Family": "core._family",
    "Fit": "results._fit",
    "ReplicateWeights": "design._supplied",
    "SurveyDesign": "design._design",
    "compare": "results._compare",
    "glmm": "models._api",
    "lmm": "models._api",
    "naive_ml": "models._api",
    "pair_arrays": "models._research",
    "pool": "results._pool",
    "read_table": "io._read",
    "stagewise": "models._api",
}

__all__ = [
    "CollinearityWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DesignError",
    "DesignWarning",
    "Family",
    "FileError",
    "FileWarning",
    "Fit",
    "FormulaError",
    "FormulaWarning",
    "InputError",
    "JaxplWarning",
    "LimitError",
    "QuadratureWarning",
    "ReplicateWeights",
    "SeparationError",
    "SurveyDesign",
    "__version__",
    "compare",
    "core",
    "datasets",
    "glmm",
    "lmm",
    "naive_ml",
    "pair_arrays",
    "pool",
    "read_table",
    "simulate",
    "stagewise",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jaxpl.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxpl.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# Neither reason to wait applies once pandas is in use, and JAX's import belongs here, not in the first fit.
if "pandas" in sys.modules:
    importlib.import_module("jaxpl.models._api")
