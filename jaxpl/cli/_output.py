"""Format a command's results, and write them whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxpl.models._compare import compare
from jaxpl.models._fitted import Fit
from jaxpl.results._export import FORMAT_VERSION, plain
from jaxpl.results._summary import number

_LABELS = ["part", "group", "term", "term2"]


class Result(NamedTuple):
    fit: Fit
    extras: dict[str, Any]  # Further tables and tests, by the name of the method that gave them.


class Outcome(NamedTuple):
    results: Mapping[Any, Result]
    by: str | None = None  # What the results' keys are levels of. If it is None there is one result.
    failures: Mapping[Any, str] = {}

    @property
    def complete(self) -> bool:
        return not self.failures and all(result.fit.converged for result in self.results.values())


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


def _rows(result: Result) -> pd.DataFrame:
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


def _csv(outcome: Outcome) -> str:
    tables = [_rows(result).assign(domain=[level] * len(_rows(result))) for level, result in outcome.results.items()]
    table = pd.concat(tables)
    table = table[[*(["domain"] if outcome.by else []), *table.columns.drop("domain")]]
    return table.map(_inert).to_csv(index=False, lineterminator="\n")


def _json(outcome: Outcome) -> str:
    def exported(result: Result) -> dict[str, Any]:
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


def _text(outcome: Outcome) -> str:
    fits, blocks = {level: result.fit for level, result in outcome.results.items()}, []
    if outcome.by is None:
        blocks.append(str(fits[None].summary()))
    else:
        table = compare(fits).tidy().drop(columns="part").rename(columns={"fit": outcome.by})
        blocks += ["\n".join(next(iter(fits.values())).summary().splitlines()[:2]), _shown(table)]
    for level, result in outcome.results.items():
        where = "" if outcome.by is None else f" ({outcome.by} = {level})"
        blocks += [
            f"{name.replace('_', ' ').capitalize()}{where}:\n{_shown(extra)}" for name, extra in result.extras.items()
        ]
    return "\n\n".join(
        [*blocks, *(f"Not fitted, {outcome.by} = {level}: {why}" for level, why in outcome.failures.items())]
    )


def render(outcome: Outcome, form: str) -> str:
    return _csv(outcome) if form == "csv" else f"{_json(outcome) if form == 'json' else _text(outcome)}\n"


def write_whole(path: Path, content: str) -> None:
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        path.write_text(content, encoding="utf-8")
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
