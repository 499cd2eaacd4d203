"""Open what earlier releases stored.

Pickles of 0.1.0 have no format number, and name the classes of that release. Those modules are gone, and their names
must never be used again: an import hook serves the stand-ins of `_unnumbered_pickles.py` under them.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxpl import _storage
from jaxpl._errors import InputError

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


def restore(format_number: int, tag: str, fields: dict[str, object]) -> object:
    """Format 3 added records and fields. Each such field's default is what format 2 meant."""
    if format_number > _storage.FORMAT:
        raise InputError(f"This pickle has format {format_number}, from a later jaxpl than this one. Upgrade jaxpl.")
    return _storage.rebuild(tag, fields)


def _stand_in(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    from jaxpl._unnumbered_pickles import stand_in

    return stand_in(name)


class _RetiredModules:
    """A finder and loader for Python's import system."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in RETIRED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _stand_in


sys.meta_path.append(_RetiredModules())
