"""Open what earlier releases stored.

Pickles of 0.1.0 have no format number, and name the classes of that release. Those modules are gone, and their names
must never be used again: an import hook serves the stand-ins of `_unnumbered.py` under them.
"""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxpl._errors import InputError
from jaxpl.storage import _records

RETIRED_MODULES = frozenset(
    f"jaxpl.{package}._{module}"
    for package, modules in {
        "core": "discrete family quadrature responses structure",
        "design": "design joint replicates stages supplied variance",
        "formula": "formulaic model_frame",
        "models": "generalised options pairwise stagewise",
        "results": "fit records",
    }.items()
    for module in modules.split()
)
# What a released fit returned can be pickled too, by Python's own rules. It names these modules' successors.
MOVED_MODULES = {
    "jaxpl.models._research": "jaxpl.api._research",
    "jaxpl.results._hypotheses": "jaxpl.inference._joint_tests",
    "jaxpl.results._margins": "jaxpl.reports._plot",
    "jaxpl.results._summary": "jaxpl.reports._summary",
    "jaxpl.results._verdicts": "jaxpl.inference._joint_tests",
}
# Up to format 3, a way to sum had a name and a number.
_SUMMATIONS = {
    "classes": ("row sums, exact", ""),
    "interpolation": ("row sums, interpolated on {} nodes", ""),
    "landmarks": ("row sums, interpolated between {} rows", ""),
    "tiles": ("tiles", ""),
    "series": ("tiles", "a Hermite series of {} terms"),
    "series and Gauss-Hermite": ("tiles", "a Hermite series, and {1}+ Gauss-Hermite nodes centred on each sharp pair"),
    "series and nodes": ("tiles", "a Hermite series, and {} nodes centred on each sharp pair"),
    "shared nodes": ("tiles", "{} shared nodes per dimension"),
    "centred nodes": ("tiles", "{} nodes per dimension centred on each pair"),
    "clusters": ("clusters, exact", ""),
    "cluster nodes": ("clusters", "{} nodes per dimension centred on each"),
}
_RENAMED_IN_FORMAT_4 = {("plain fit", "own"): "ancillary", ("residuals", "own"): "custom"}


def restore(format_number: int, tag: str, fields: dict[str, Any]) -> object:
    """A field that a format added has as its default what the earlier ones meant."""
    if format_number > _records.FORMAT:
        raise InputError(f"This pickle has format {format_number}, from a later jaxpl than this one. Upgrade jaxpl.")
    if format_number < 4:
        fields = {_RENAMED_IN_FORMAT_4.get((tag, name), name): value for name, value in fields.items()}
        if tag == "summation":
            sums, integrals = (text.format(fields["nodes"], 2 * fields["nodes"]) for text in _SUMMATIONS[fields["way"]])
            fields = {"sums": sums, "integrals": integrals, "size": fields["nodes"]}
    return _records.rebuild(tag, fields)


def _stand_in(module: str, name: str) -> Any:
    if name.startswith("__") or module == "jaxpl.results":
        raise AttributeError(name)
    if module in MOVED_MODULES:
        return getattr(importlib.import_module(MOVED_MODULES[module]), name)
    return importlib.import_module("jaxpl.storage._unnumbered").stand_in(name)


class _RetiredModules:
    """A finder and loader for Python's import system."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_known = name in RETIRED_MODULES or name in MOVED_MODULES or name == "jaxpl.results"
        return ModuleSpec(name, self, is_package=True) if is_known else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_stand_in, module.__name__)


sys.meta_path.append(_RetiredModules())
