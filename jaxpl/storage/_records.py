"""How fits and designs are pickled: as plain data with a format number, so that no class or file is named.

A record is stored as its tag and its fields. Renaming a tag or a field needs a new `FORMAT`, and a step in
`_migration.py`.
"""

import dataclasses
import importlib
import sys
from collections.abc import Callable
from typing import TypeVar

FORMAT = 4  # The first release's pickles had no number.

Record = TypeVar("Record", bound=type)

_KINDS: dict[str, tuple[type, bool]] = {}  # With whether the constructor takes the fields.
_CONSTANTS: dict[str, object] = {}
# A record registers its tag when its module is imported, and these import all such modules.
_HOMES = "api._compare", "api._describe", "api._joint", "surveys"


def _fields(record: object) -> dict[str, object]:
    """Without a dataclass's default functions, and without the fields that do not count in comparing it."""
    if dataclasses.is_dataclass(record):
        found = ((field, getattr(record, field.name)) for field in dataclasses.fields(record) if field.compare)
        return {field.name: value for field, value in found if not (callable(value) and value is field.default)}
    return record._asdict() if hasattr(record, "_asdict") else dict(vars(record))


def stored(tag: str, **arguments: str) -> Callable[[Record], Record]:
    """Make a dataclass, a named tuple or a class of plain attributes pickle under this tag.

    With `arguments`, only those attributes are stored, and the constructor is called with them.
    """

    def reduce(record: object) -> tuple[Callable[..., object], tuple[int, str, dict[str, object]]]:
        constant = next((name for name, value in _CONSTANTS.items() if value is record), None)
        fields = {name: getattr(record, attribute) for name, attribute in arguments.items()} or _fields(record)
        return vars(sys.modules["jaxpl"])["_restore"], (FORMAT, constant or tag, {} if constant else fields)

    def register(kind: Record) -> Record:
        _KINDS[tag] = kind, bool(arguments) or dataclasses.is_dataclass(kind) or issubclass(kind, tuple)
        setattr(kind, "__reduce__", reduce)  # noqa: B010
        return kind

    return register


def stored_constant(tag: str, value: object) -> None:
    """Store one instance of a `stored` class as its tag alone."""
    _CONSTANTS[tag] = value


def rebuild(tag: str, fields: dict[str, object]) -> object:
    for module in _HOMES:
        importlib.import_module(f"jaxpl.{module}")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    kind, constructed = _KINDS[tag]
    if constructed:
        return kind(**fields)
    record: object = object.__new__(kind)
    vars(record).update(fields)
    return record
