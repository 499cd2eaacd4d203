"""Lay several fits out as the table of a multilevel paper."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import pandas as pd

from jaxpl._errors import InputError, option, suggest
from jaxpl.documents._table import Cell, Row, Table, printable
from jaxpl.models._model import Component
from jaxpl.reports._columns import Column
from jaxpl.reports._paper_words import Factors, PaperLabels, paper_note

_MOST_DIGITS = 10
_USUAL_STARS = (0.05, 0.01, 0.001)
_SECTIONS = {
    "fixed": "Fixed effects",
    "family": "Family parameters",
    "random": "Variance components",
    "residual": "Residual structure",
    "derived": "Variance between groups",
    "counts": "Sample",
}


class Style(TypedDict, total=False):
    labels: Mapping[str, str]
    order: Sequence[str]
    digits: int | None
    stars: bool | Sequence[float]
    exponentiate: bool
    intervals: bool | None
    level: float
    caption: str | None
    note: str | None
    label: str | None


def _thresholds(stars: Any) -> list[float]:
    given = (_USUAL_STARS if stars else ()) if isinstance(stars, bool) else stars
    is_list = isinstance(given, list | tuple) and len(given) <= 3
    if not is_list or not all(isinstance(value, float) and 0 < value < 1 for value in given):
        raise InputError(
            f"stars must be True, False, or up to three p-values such as [0.1, 0.05, 0.01], not {stars!r}."
        )
    return sorted(given, reverse=True)


def _decimals(entries: Iterable[pd.Series]) -> int:
    """Two, or enough to show two digits of the row's smallest error; or of its estimate, if it has no error."""
    sizes = (abs(entry["estimate"]) if math.isnan(entry["se"]) else entry["se"] for entry in entries)
    return max(2, 1 - math.floor(math.log10(min((size for size in sizes if 0 < size < math.inf), default=1))))


def _places(names: Sequence[str], order: Sequence[str], factors: Mapping[str, Factors]) -> dict[str, int]:
    """A variable stands for all its levels."""
    places: dict[str, int] = {}
    for place, wanted in enumerate([order] if isinstance(order, str) else order):
        found = [
            name for name in names if name == wanted or [variable for variable, _ in factors.get(name, ())] == [wanted]
        ]
        if not found:
            raise InputError(f"{option('order')} has {wanted!r}, which is not in the table.{suggest(wanted, names)}")
        places = dict.fromkeys(found, place) | places
    return places


def _row_labels(columns: Iterable[Column], labels: PaperLabels) -> dict[str, str]:
    found = {}
    for column in columns:
        for part, table in column.parts.items():
            for name in (name for name in table.index if name not in found):
                if part == "fixed":
                    found[name] = labels.of_term(name)
                elif name in column.components:
                    found[name] = labels.of_component(Component(*column.components[name]))
                else:
                    found[name] = labels.of_statistic(name, column.groups)
    return found


def _ratio_name(columns: Iterable[Column]) -> str:
    names = {column.ratio_name or "ratio" for column in columns}
    return names.pop() if len(names) == 1 else "ratio"


def paper_table(columns: Mapping[Any, Column], **style: Unpack[Style]) -> Table:
    for name in style.keys() - Style.__optional_keys__:
        raise TypeError(f"A table has no option {name!r}.{suggest(name, Style.__optional_keys__)}")
    digits = style.get("digits")
    if digits is not None and digits not in range(_MOST_DIGITS + 1):
        raise InputError(f"{option('digits')} must be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}.")
    level = style.get("level", 0.95)
    exponentiate = style.get("exponentiate", False)
    has_intervals = exponentiate if style.get("intervals") is None else bool(style["intervals"])
    thresholds = _thresholds(style.get("stars", True))
    factors = {name: of_name for column in reversed(list(columns.values())) for name, of_name in column.factors.items()}
    labels = PaperLabels(style.get("labels") or {}, factors)
    tables = [column.tables(level, exponentiate) for column in columns.values()]
    parts = {part: list(dict.fromkeys(name for table in tables for name in table[part].index)) for part in _SECTIONS}
    shown = _row_labels(columns.values(), labels)
    names = [printable(labels.of_statistic(str(name), ())) for name in columns]
    labels.check_all_used()
    places = _places(list(shown), style.get("order") or (), factors)

    def cell(part: str, name: str, values: pd.Series, decimals: int) -> Cell:
        if part == "counts" or (part == "derived" and name.startswith("Change in variance, %")):
            return Cell(float(values["estimate"]), (), "", int(part != "counts"))
        spread = values[["ci_low", "ci_high"] if has_intervals else ["se"]]
        stars = sum(values["p_value"] < threshold for threshold in thresholds) if part in ("fixed", "residual") else 0
        return Cell(float(values["estimate"]), tuple(map(float, spread)), "*" * stars, decimals)

    def row(part: str, name: str) -> Row:
        found = [table[part].loc[name] if name in table[part].index else None for table in tables]
        decimals = _decimals(entry for entry in found if entry is not None) if digits is None else int(digits)
        return Row(
            printable(shown[name]), [None if entry is None else cell(part, name, entry, decimals) for entry in found]
        )

    titles = _SECTIONS | (
        {"fixed": f"Fixed effects ({_ratio_name(columns.values()).replace('ratio', 'ratios', 1)})"}
        if exponentiate
        else {}
    )
    in_order = {
        part: sorted(listed, key=lambda name: (places.get(name, math.inf), name == "var(Residual)"))
        for part, listed in parts.items()
    }
    legend = ", ".join(f"{'*' * count} p < {threshold:g}" for count, threshold in enumerate(thresholds, 1))
    method = paper_note({name: column.sentences for name, column in zip(names, columns.values(), strict=True)})
    note = f"{method} {legend}{'.' if legend else ''}".strip()
    return Table(
        caption=printable(style["caption"]) if style.get("caption") else None,
        models=names,
        heads=("Estimate", f"{100 * level:g}% CI" if has_intervals else "(SE)"),
        has_intervals=has_intervals,
        sections={titles[part]: [row(part, name) for name in listed] for part, listed in in_order.items() if listed},
        note=printable(note if style.get("note") is None else style["note"]),
        label=style.get("label"),
    )
