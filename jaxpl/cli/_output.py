"""Format a command's results."""

import io
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxpl.api._compare import compare, compared_columns
from jaxpl.api._describe import Description
from jaxpl.api._exports import table_of
from jaxpl.api._fit import Fit
from jaxpl.documents import _markup, _office
from jaxpl.documents._table import Table, printable
from jaxpl.reports._overview import FORMAT_VERSION, plain
from jaxpl.reports._paper_table import paper_table
from jaxpl.reports._summary import number

_LABELS = ["part", "group", "term", "term2"]
_TABLES: dict[str, Callable[[Table], str | bytes]] = {
    "latex": _markup.as_latex,
    "html": _markup.as_html,
    "docx": _office.as_word,
    "xlsx": _office.as_workbook,
}


class CommandResult(NamedTuple):
    fit: Fit
    extras: dict[str, Any]  # Further tables and tests, by the name of the method that gave them.


class Finished(NamedTuple):
    results: Mapping[Any, list[CommandResult]]  # One for each formula.
    by: str | None = None  # What the results' keys are levels of. If it is None there is one key.
    failures: Mapping[Any, str] = {}

    @property
    def complete(self) -> bool:
        return not self.failures and all(result.fit.converged for result in self.named.values())

    @property
    def n_models(self) -> int:
        return len(next(iter(self.results.values())))

    @property
    def named(self) -> dict[Any, CommandResult]:
        """By the headings of a table's columns."""
        if self.by is not None and self.n_models == 1:
            return {level: results[0] for level, results in self.results.items()}
        return {
            f"Model {number}" if self.by is None else f"{level}: Model {number}": result
            for level, results in self.results.items()
            for number, result in enumerate(results, 1)
        }


def _inert(cell: object) -> object:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe marks it as text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _as_table(extra: Any) -> pd.DataFrame:
    if isinstance(extra, pd.DataFrame):
        return extra.reset_index() if extra.index.name else extra
    tests = extra if isinstance(extra, list) else [extra]
    return (
        pd.DataFrame([test._asdict() for test in tests])
        .drop(columns="table", errors="ignore")
        .rename(columns={"method": "term"})
    )


def _rows(result: CommandResult) -> pd.DataFrame:
    fit = result.fit
    parts = {
        "fixed": fit.tidy(),
        "random": fit.varcomp().rename(columns={"term1": "term"}),
        "family": fit.family_parameters(),
        "residual": fit.residual_parameters(),
    }
    parts |= {name: _as_table(extra).rename(columns={name: "term"}) for name, extra in result.extras.items()}
    table = pd.concat([part.assign(part=name) for name, part in parts.items() if len(part)])
    return table[_LABELS + [name for name in table if name not in _LABELS]].assign(converged=fit.converged)


def _csv(outcome: Finished) -> str:
    tables = [
        _rows(result).assign(domain=lambda table, level=level: [level] * len(table), model=number)
        for level, results in outcome.results.items()
        for number, result in enumerate(results, 1)
    ]
    table = pd.concat(tables)
    keys = ["domain"] * bool(outcome.by) + ["model"] * (outcome.n_models > 1)
    return table[[*keys, *table.columns.drop(["domain", "model"])]].map(_inert).to_csv(index=False, lineterminator="\n")


def _json(outcome: Finished) -> str:
    def exported(results: list[CommandResult]) -> dict[str, Any]:
        if len(results) > 1:
            return {"format_version": FORMAT_VERSION, "models": [exported([each]) for each in results]}
        (result,) = results
        tables = {
            name: _as_table(extra) if isinstance(extra, pd.DataFrame) else extra
            for name, extra in result.extras.items()
        }
        return result.fit.to_dict() | plain(tables)

    if outcome.by is None:
        return json.dumps(exported(outcome.results[None]), indent=2, allow_nan=False)
    fits = {str(level): exported(result) for level, result in outcome.results.items()}
    failed = {str(level): reason for level, reason in outcome.failures.items()}
    whole = {"format_version": FORMAT_VERSION, "by": outcome.by, "fits": fits, "failed": failed}
    return json.dumps(whole, indent=2, allow_nan=False)


def _shown(extra: Any) -> str:
    if isinstance(extra, pd.DataFrame):
        return extra.to_string(index=bool(extra.index.name), float_format=number, index_names=False)
    return "\n".join(map(str, extra)) if isinstance(extra, list) else str(extra)


def _paper_table(outcome: Finished, style: dict[str, Any]) -> Table:
    fits = {name: result.fit for name, result in outcome.named.items()}
    table = paper_table(compared_columns(fits), **style)
    failed = f" Not fitted: {', '.join(map(printable, outcome.failures))}." if outcome.failures else ""
    return table._replace(note=table.note + failed)


def _text(outcome: Finished, style: dict[str, Any]) -> str:
    fits = {name: result.fit for name, result in outcome.named.items()}
    first = next(iter(fits.values()))
    if style or outcome.n_models > 1:
        formulas = (
            f"Model {n}: {result.fit.formula}" for n, result in enumerate(next(iter(outcome.results.values())), 1)
        )
        blocks = ["\n".join(formulas), _markup.as_text(_paper_table(outcome, style))]
    elif outcome.by is None:
        blocks = [str(first.summary())]
    else:
        table = compare(fits).tidy().drop(columns="part").rename(columns={"fit": outcome.by})
        blocks = ["\n".join(first.summary().splitlines()[:2]), _shown(table)]
    for heading, result in outcome.named.items():
        where = f" ({outcome.by} = {heading})" if outcome.by else f" ({heading})" if len(fits) > 1 else ""
        blocks += [
            f"{name.replace('_', ' ').capitalize()}{where}:\n{_shown(extra)}" for name, extra in result.extras.items()
        ]
    return "\n\n".join(
        [*blocks, *(f"Not fitted, {outcome.by} = {level}: {why}" for level, why in outcome.failures.items())]
    )


def render(outcome: Finished, form: str, style: dict[str, Any]) -> str | bytes:
    if form in _TABLES:
        return _TABLES[form](_paper_table(outcome, style))
    return _csv(outcome) if form == "csv" else f"{_json(outcome) if form == 'json' else _text(outcome, style)}\n"


def render_description(description: Description, form: str, style: dict[str, Any]) -> str | bytes:
    if form not in ("csv", "json"):
        laid_out = {**_TABLES, "text": lambda table: f"{_markup.as_text(table)}\n"}[form]
        return laid_out(table_of(description, **style))
    table = description.tidy()
    tests = description.tests().reset_index() if table["group"].nunique() > 1 else pd.DataFrame(columns=["variable"])
    if form == "csv":
        return table.merge(tests, "left", "variable").map(_inert).to_csv(index=False, lineterminator="\n")
    table[["level", "group"]] = table[["level", "group"]].map(str)
    return (
        json.dumps(plain({"format_version": FORMAT_VERSION, "cells": table, "tests": tests}), indent=2, allow_nan=False)
        + "\n"
    )


def draw(outcome: Finished, along: list[str] | None, ending: str, style: dict[str, Any]) -> bytes:
    fits = {name: result.fit for name, result in outcome.named.items()}
    last = list(fits.values())[-1]
    given = style.get("labels", {})
    if along:
        figure = last.plot("predictions", along=along[0], by=along[1:] or None, labels=given)
    elif len(fits) > 1:
        figure = compare(fits).forest(labels=given, exponentiate=style.get("exponentiate", False))
    else:
        figure = last.plot(labels=given, exponentiate=style.get("exponentiate", False))
    figure.savefig(content := io.BytesIO(), format=ending, dpi=200)
    return content.getvalue()
