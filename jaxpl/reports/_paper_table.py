"""Lay several fits out as the table of a multilevel paper."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, option, suggest
from jaxpl.documents._table import Cell, Row, Table, printable
from jaxpl.models._model import Component
from jaxpl.reports._columns import Column
from jaxpl.reports._paper_words import Factors, PaperLabels, abbreviations, paper_note

_MOST_DIGITS = 10
_USUAL_STARS = (0.05, 0.01, 0.001)
_SECTIONS = {
    "fixed": "Fixed effects",
    "family": "Family parameters",
    "random": "Variance components",
    "residual": "Residual structure",
    "derived": "Variance between groups",
    "fit": "Model fit",
    "counts": "Sample",
}


class Style(TypedDict, total=False):
    labels: Mapping[str, str]
    order: Sequence[str]
    digits: int | None
    stars: bool | Sequence[float]
    references: bool | None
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


def decimals_for(sizes: Sequence[float], usual: Sequence[int]) -> list[int]:
    """One number for all the rows: the first of the `usual` that shows two digits of a typical row's size.

    A row gets more only if its own size would be shown as 0.
    """
    needed = [1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0 for size in sizes]
    common = int(np.clip(np.median(needed) if needed else 0, min(usual), max(usual)))
    return [common if not 0 < size < 0.5 / 10**common else digits for size, digits in zip(sizes, needed, strict=True)]


def checked_style(style: Style) -> int | None:
    """Gives its digits."""
    for name in style.keys() - Style.__optional_keys__:
        raise TypeError(f"A table has no option {name!r}.{suggest(name, Style.__optional_keys__)}")
    digits = style.get("digits")
    if digits is not None and digits not in range(_MOST_DIGITS + 1):
        raise InputError(f"{option('digits')} must be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}.")
    return digits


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


def labels_of(columns: Sequence[Column], given: Mapping[str, str]) -> PaperLabels:
    """Where the models disagree, the first's words count."""

    def merged(field: str) -> dict[str, Any]:
        return {name: value for column in reversed(columns) for name, value in getattr(column, field).items()}

    predictors = merged("predictors")
    predictors |= {
        reference: predictors[name] for name, reference in merged("references").items() if name in predictors
    }
    return PaperLabels(given, merged("factors"), merged("titles"), predictors)


def with_references(names: Iterable[str], columns: Iterable[Column]) -> list[str]:
    """Each reference level comes before its factor's first coefficient."""
    references = [column.references for column in columns]
    return list(
        dict.fromkeys(each for name in names for each in (*(of[name] for of in references if name in of), name))
    )


def _references_left_out(columns: Iterable[Column], wanted: bool | None, exponentiate: bool) -> set[str]:
    """Papers name every ratio's reference, but give a difference between two levels as one row."""
    uses = Counter(dict(pair for column in columns for pair in column.references.items()).values())
    if wanted is None and not exponentiate:
        return {reference for reference, count in uses.items() if count == 1}
    return set(uses) if wanted is False else set()


def row_labels(columns: Iterable[Column], labels: PaperLabels, with_predictors: bool) -> dict[str, str]:
    found = {}
    for column in columns:
        for part, table in column.parts.items():
            for name in (name for name in with_references(table.index, [column]) if name not in found):
                if part == "fixed":
                    found[name] = labels.of_term(name, with_predictors)
                elif name in column.components:
                    found[name] = labels.of_component(Component(*column.components[name]))
                else:
                    found[name] = labels.of_statistic(name, column.groups)
    return found


def ratio_name(names: Iterable[str | None]) -> str:
    distinct = {name or "ratio" for name in names}
    return distinct.pop() if len(distinct) == 1 else "ratio"


def fixed_blocks(
    names: Sequence[str], columns: Sequence[Column], labels: PaperLabels, exponentiate: bool
) -> dict[str, list[str]]:
    """Each predictor's coefficients, under its heading."""
    blocks: dict[str, list[str]] = {}
    for name in names:
        predictor = labels.predictors.get(name, "")
        found = [column.blocks[predictor] for column in columns if predictor in column.blocks]
        heading = labels.of_statistic(found[0][0], ()) if found else _SECTIONS["fixed"]
        ratio = ratio_name([ratio for _, ratio in found] or [column.ratio_name for column in columns])
        blocks.setdefault(f"{heading} ({ratio.replace('ratio', 'ratios', 1)})" if exponentiate else heading, []).append(
            name
        )
    return blocks


def _own_decimals(part: str, name: str) -> int | None:
    """Of the rows whose unit is not the estimates'."""
    return 0 if part == "counts" else 1 if ", % (" in name or name in ("Deviance", "AIC") else None


def paper_table(by_model: Mapping[Any, Column], **style: Unpack[Style]) -> Table:
    digits = checked_style(style)
    columns = list(by_model.values())
    level = style.get("level", 0.95)
    exponentiate = style.get("exponentiate", False)
    has_intervals = exponentiate if style.get("intervals") is None else bool(style["intervals"])
    thresholds = _thresholds(style.get("stars", True))
    labels = labels_of(columns, style.get("labels") or {})
    tables = [column.tables(level, exponentiate) for column in columns]
    parts = {
        part: list(dict.fromkeys(name for table in tables if part in table for name in table[part].index))
        for part in _SECTIONS
    }
    estimated = len(parts["fixed"])
    hidden = _references_left_out(columns, style.get("references"), exponentiate) - set(parts["fixed"])
    parts["fixed"] = [name for name in with_references(parts["fixed"], columns) if name not in hidden]
    shown = row_labels(columns, labels, with_predictors=False)
    models = [printable(labels.of_statistic(str(name), ())) for name in by_model]
    places = _places(list(shown), style.get("order") or (), labels.factors)
    for names in parts.values():
        names.sort(key=lambda name: (places.get(name, math.inf), name == "var(Residual)"))

    def entries(part: str, name: str) -> list[pd.Series | None]:
        return [table[part].loc[name] if part in table and name in table[part].index else None for table in tables]

    def size(part: str, name: str) -> float:
        """What must not be shown as 0: the row's smallest spread, or its estimate if it has none."""
        found = (entry for entry in entries(part, name) if entry is not None)
        sizes = (
            abs(entry["estimate"]) if math.isnan(entry["se"]) else entry["se"] * (1 + has_intervals) for entry in found
        )
        return min((each for each in sizes if each > 0), default=math.nan) if part != "fit" else math.nan

    keys = [(part, name) for part, names in parts.items() for name in names if _own_decimals(part, name) is None]
    usual = decimals_for([size(*key) for key in keys], (2,) if exponentiate else (2, 3))
    decimals = dict(zip(keys, usual if digits is None else [int(digits)] * len(keys), strict=True))

    def cell(part: str, name: str, values: pd.Series | None, column: Column) -> Cell | None:
        if values is None:
            is_reference = part == "fixed" and name in column.references.values()
            return Cell(math.nan, (), "", 0, text="Ref.") if is_reference else None
        own = _own_decimals(part, name)
        if own is not None or part == "fit":
            return Cell(float(values["estimate"]), (), "", decimals[part, name] if own is None else own)
        spread = values[["ci_low", "ci_high"] if has_intervals else ["se"]]
        stars = sum(values["p_value"] < threshold for threshold in thresholds) if part in ("fixed", "residual") else 0
        return Cell(float(values["estimate"]), tuple(map(float, spread)), "*" * stars, decimals[part, name])

    def rows(part: str, names: list[str]) -> list[Row]:
        return [
            Row(
                printable(shown[name]),
                [cell(part, name, *both) for both in zip(entries(part, name), columns, strict=True)],
            )
            for name in names
        ]

    blocks = fixed_blocks(parts["fixed"], columns, labels, exponentiate)
    labels.check_all_used(column.outcome for column in columns)
    sections = {printable(heading): rows("fixed", names) for heading, names in blocks.items()}
    sections |= {_SECTIONS[part]: rows(part, names) for part, names in parts.items() if names and part != "fixed"}
    legend = ", ".join(f"{'*' * count} p < {threshold:g}" for count, threshold in enumerate(thresholds, 1))
    method = paper_note({name: column.sentences for name, column in zip(models, columns, strict=True)})
    explained = abbreviations(parts["derived"] + parts["fit"], has_intervals, len(parts["fixed"]) > estimated)
    note = f"{method} {explained} {legend}{'.' if legend else ''}".strip()
    ratios = [
        name for column in columns for name in (column.ratio_name, *(ratio for _, ratio in column.blocks.values()))
    ]
    return Table(
        caption=printable(style["caption"]) if style.get("caption") else None,
        models=models,
        heads=(
            ratio_name(ratios).capitalize() if exponentiate else "Estimate",
            f"{100 * level:g}% CI" if has_intervals else "(SE)",
        ),
        has_intervals=has_intervals,
        sections=sections,
        note=printable(note if style.get("note") is None else style["note"]),
        label=style.get("label"),
    )
