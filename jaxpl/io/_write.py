"""Format a fit for the command line, and write it whole or not at all."""

import json
import os
import shutil
import uuid
from pathlib import Path

import pandas as pd

from jaxpl.results._fit import Fit


def _inert(cell: object) -> object:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe marks it as text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _csv(fit: Fit) -> str:
    parts = {"fixed": fit.tidy(), "random": fit.varcomp().rename(columns={"term1": "term"})}
    table = pd.concat([part.assign(part=name) for name, part in parts.items() if len(part)])
    labels = ["part", "group", "term", "term2"]
    table = table[labels + [name for name in table if name not in labels]].assign(converged=fit.converged)
    table[labels] = table[labels].map(_inert)
    return table.to_csv(index=False, lineterminator="\n")


def render(fit: Fit, form: str) -> str:
    if form == "json":
        return json.dumps(fit.to_dict(), indent=2, allow_nan=False) + "\n"
    return _csv(fit) if form == "csv" else f"{fit.summary()}\n"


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
