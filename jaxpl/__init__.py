"""Mixed models for complex survey data, by weighted pairwise likelihood in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpl._errors import (
    CollinearityWarning,
    ConvergenceWarning,
    DataWarning,
    DesignError,
    DesignWarning,
    DomainWarning,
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
from jaxpl.storage import _migration

if TYPE_CHECKING:
    from jaxpl import core, datasets, simulate, surveys
    from jaxpl.api._compare import compare
    from jaxpl.api._describe import describe
    from jaxpl.api._fit import Fit
    from jaxpl.api._functions import glm, glmm, lmm, naive_ml, pool, stagewise
    from jaxpl.api._joint import joint
    from jaxpl.api._research import pair_arrays
    from jaxpl.design._published import ReplicateWeights
    from jaxpl.design._survey_design import SurveyDesign
    from jaxpl.families._family import Family
    from jaxpl.families._residuals import Correlation
    from jaxpl.io._read import read_table

# These are loaded on first use, so that `jaxpl --help` needs no JAX and `jaxpl.core` no pandas.
_SUBMODULES = ("core", "datasets", "simulate", "surveys")
_HOMES = {
    "Correlation": "families._residuals",
    "Family": "families._family",
    "Fit": "api._fit",
    "ReplicateWeights": "design._published",
    "SurveyDesign": "design._survey_design",
    "compare": "api._compare",
    "describe": "api._describe",
    "glm": "api._functions",
    "glmm": "api._functions",
    "joint": "api._joint",
    "lmm": "api._functions",
    "naive_ml": "api._functions",
    "pair_arrays": "api._research",
    "pool": "api._functions",
    "read_table": "io._read",
    "stagewise": "api._functions",
}

__all__ = [
    "CollinearityWarning",
    "ConvergenceWarning",
    "Correlation",
    "DataWarning",
    "DesignError",
    "DesignWarning",
    "DomainWarning",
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
    "describe",
    "glm",
    "glmm",
    "joint",
    "lmm",
    "naive_ml",
    "pair_arrays",
    "pool",
    "read_table",
    "simulate",
    "stagewise",
    "surveys",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"jaxpl.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxpl.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _restore(format_number: int, tag: str, fields: dict[str, object]) -> object:
    """The one name in a pickle of a fit or a design. It must stay where it is."""
    return _migration.restore(format_number, tag, fields)
