"""Lay a sample's description out as the first table of a paper."""

import math
from collections.abc import Collection, Mapping

import pandas as pd

from jaxpl._errors import InputError, option, suggest
from jaxpl.documents._table import Cell, Row, Table, printable
from jaxpl.inference._descriptives import ALL
from jaxpl.inference._settings import as_list
from jaxpl.reports._paper_table import Style, checked_style, decimals_for
from jaxpl.reports._paper_words import PaperLabels, abbreviations, coded_column


def _heading(title: str, is_share: bool, p_value: float) -> str:
    test = "" if math.isnan(p_value) else " (p < 0.001)" if p_value < 0.001 else f" (p = {p_value:.3f})"
    return printable(f"{title}{', %' * is_share}{test}")


def descriptive_table(
    tidy: pd.DataFrame,
    shares: Collection[str],
    p_values: Mapping[str, float],
    by: str | None,
    titles: Mapping[str, str],
    note: str,
    style: Style,
) -> Table:
    """`shares` are the variables that have levels."""
    digits = checked_style(style)
    for name in style.keys() & {"exponentiate", "stars", "references"}:
        raise InputError(f"{option(name)} does not apply to a description.")
    labels = PaperLabels(style.get("labels") or {}, {}, titles, {})
    has_intervals = bool(style.get("intervals"))
    variables = list(tidy["variable"].unique())
    order = as_list(style.get("order"))
    for name in set(order) - set(variables):
        raise InputError(f"{option('order')} has {name!r}, which is not in the table.{suggest(name, variables)}")
    groups = list(tidy["group"].unique())
    sections: dict[str, list[Row]] = {}
    for variable in dict.fromkeys([*order, *variables]):
        is_share = variable in shares
        cells = tidy[tidy["variable"] == variable].set_index(["level", "group"])
        values = cells[["estimate", *(["ci_low", "ci_high"] if has_intervals else ["se"])]] * (100 if is_share else 1)
        usual = 1 if is_share else decimals_for([cells["se"].min()], (1, 2))[0]
        rows = []
        for level in cells.index.unique("level"):
            found = {
                group: Cell(estimate, tuple(spread), "", usual if digits is None else digits, int(count))
                for (of_level, group), (estimate, *spread), count in zip(
                    cells.index, values.to_numpy(), cells["n"], strict=True
                )
                if of_level == level
            }
            rows.append(
                Row(
                    printable(labels.of_level(variable, str(level))) if is_share else "Mean",
                    list(map(found.get, groups)),
                )
            )
        title = (
            labels.of_statistic(variable, ()) if variable in labels.given else labels.of_column(coded_column(variable))
        )
        heading = _heading(title, is_share, p_values.get(variable, math.nan))
        sections[f"{heading} [{variable}]" if heading in sections else heading] = rows
    models = [
        printable(labels.of_statistic(ALL, ()) if group == ALL else labels.of_level(str(by), str(group)))
        for group in groups
    ]
    if by:
        note += f" The p-values compare the groups of {labels.of_column(by)}, by Rao and Scott's or Wald's test."
    labels.check_all_used()
    interval = f"{100 * style.get('level', 0.95):g}% CI"
    what = "%" if set(shares) == set(variables) else "% or mean" if shares else "Mean"
    whole_note = f"{note} {abbreviations((), has_intervals, False)}"
    return Table(
        caption=printable(style["caption"]) if style.get("caption") else None,
        models=models,
        heads=("n", f"{what} [{interval}]" if has_intervals else f"{what} (SE)"),
        has_intervals=has_intervals,
        sections=sections,
        note=printable(whole_note if style.get("note") is None else style["note"]),
        label=style.get("label"),
        number_heads=("n", what, *([f"{interval}, low", f"{interval}, high"] if has_intervals else ["(SE)"])),
    )
