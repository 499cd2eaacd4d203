"""Lay several fits out as the table of a multilevel paper."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import pandas as pd

from jaxpl._errors import InputError, option, suggest
from jaxpl.documents._table import Cell, Row, Table, printable
from jaxpl.results._paper_labels import Labels
from jaxpl.results._paper_note import paper_note
from jaxpl.results._publication import paper_rows_of_each
from jaxpl.results._uncertainty import Members

_USUAL_STARS = (0.05, 0.01, 0.001)
_MOST_DECIMALS = 10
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


def _decimals(errors: Iterable[float]) -> int:
    """Two, or enough to show two digits of the row's smallest error."""
    smallest = min((error for error in errors if 0 < error < math.inf), default=1)
    return min(max(2, 1 - math.floor(math.log10(smallest))), _MOST_DECIMALS)


def _places(names: Sequence[str], order: Sequence[str]) -> dict[str, int]:
    """A variable stands for all its levels."""
    places: dict[str, int] = {}
    for place, wanted in enumerate([order] if isinstance(order, str) else order):
        found = [name for name in names if name == wanted or (name.startswith(f"{wanted}[") and "]:" not in name)]
        if not found:
            raise InputError(f"{option('order')} has {wanted!r}, which is not in the table.{suggest(wanted, names)}")
        places = dict.fromkeys(found, place) | places
    return places


def _row_labels(fits: Mapping[str, Members], parts: Mapping[str, list[str]], labels: Labels) -> dict[str, str]:
    models = [members[0].model for members in fits.values()]
    components = {component.name: component for model in models for component in model.components}
    factors = {name for model in models for name in model.factor_names}
    found = {name: labels.of_term(name) for name in parts["fixed"]}
    found |= {name: labels.of_component(components[name]) for name in parts["random"]}
    return found | {
        name: labels.of_statistic(name, factors) for own in parts.values() for name in own if name not in found
    }


def _ratio_name(fits: Mapping[str, Members]) -> str:
    names = {getattr(members[0].model.response, "ratio_name", None) or "ratio" for members in fits.values()}
    return names.pop() if len(names) == 1 else "ratio"


def paper_table(given: Mapping[Any, Members], **style: Unpack[Style]) -> Table:
    for name in style.keys() - Style.__optional_keys__:
        raise TypeError(f"A table has no option {name!r}.{suggest(name, Style.__optional_keys__)}")
    digits = style.get("digits")
    if digits is not None and digits not in range(_MOST_DECIMALS + 1):
        raise InputError(f"{option('digits')} must be a whole number from 0 to {_MOST_DECIMALS}, not {digits!r}.")
    level = style.get("level", 0.95)
    exponentiate = style.get("exponentiate", False)
    has_intervals = exponentiate if style.get("intervals") is None else bool(style["intervals"])
    thresholds = _thresholds(style.get("stars", True))
    labels = Labels(style.get("labels") or {})
    fits = {str(name): members for name, members in given.items()}
    tables = list(paper_rows_of_each(given, level, exponentiate).values())
    parts = {part: list(dict.fromkeys(name for own in tables for name in own[part].index)) for part in _SECTIONS}
    row_labels = _row_labels(fits, parts, labels)
    names = [printable(labels.of_statistic(name, ())) for name in fits]
    labels.check_all_used()
    places = _places(list(row_labels), style.get("order") or ())

    def cell(part: str, name: str, values: pd.Series, decimals: int) -> Cell:
        if part == "counts" or name.startswith("Change in variance, %"):
            return Cell(float(values["estimate"]), (), "", int(part != "counts"))
        spread = values[["ci_low", "ci_high"] if has_intervals else ["se"]]
        stars = sum(values["p_value"] < threshold for threshold in thresholds) if part in ("fixed", "residual") else 0
        return Cell(float(values["estimate"]), tuple(map(float, spread)), "*" * stars, decimals)

    def row(part: str, name: str) -> Row:
        found = [own[part].loc[name] if name in own[part].index else None for own in tables]
        decimals = _decimals(own["se"] for own in found if own is not None) if digits is None else int(digits)
        return Row(
            printable(row_labels[name]), [None if own is None else cell(part, name, own, decimals) for own in found]
        )

    titles = _SECTIONS | (
        {"fixed": f"Fixed effects ({_ratio_name(fits).replace('ratio', 'ratios', 1)})"} if exponentiate else {}
    )
    in_order = {
        part: sorted(own, key=lambda name: (places.get(name, math.inf), name == "var(Residual)"))
        for part, own in parts.items()
    }
    legend = ", ".join(f"{'*' * count} p < {threshold:g}" for count, threshold in enumerate(thresholds, 1))
    note = f"{paper_note(dict(zip(names, fits.values(), strict=True)))} {legend}{'.' if legend else ''}".strip()
    return Table(
        caption=printable(style["caption"]) if style.get("caption") else None,
        models=names,
        heads=("Estimate", f"{100 * level:g}% CI" if has_intervals else "(SE)"),
        has_intervals=has_intervals,
        sections={titles[part]: [row(part, name) for name in own] for part, own in in_order.items() if own},
        note=printable(note if style.get("note") is None else style["note"]),
        label=style.get("label"),
    )
