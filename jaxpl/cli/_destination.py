"""Where a command's results go, checked before any work is done."""

import os
import re
import zipfile
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import click

from jaxpl.cli import _flags

_PICTURES = (".png", ".svg", ".pdf")
_DATA = (".dta", ".sav", ".zsav", ".por", ".xpt", ".sas7bdat", ".parquet", ".gz", ".bz2", ".xz", ".zip", ".rds", ".rda")
_TEXT_DATA = (".csv", ".tsv", ".dat", ".tab")
_OWN_TEXT = re.compile(
    rb"(domain,)?(model,)?part,group,|variable,level,| +All  |(Linear|Generalised) (mixed )?model|"
    rb"Model 1: |\{\s*\"format_version|% Needs|<table"
)
_BINARY = {"docx": "docx", "xlsx": "openpyxl"}  # With the module that writes each.


class Destination(NamedTuple):
    form: str
    output: Path | None
    style: dict[str, Any]
    plot: Path | None
    along: list[str] | None


def _holds_data(path: Path) -> bool:
    """Whether an existing file is a table that no earlier command wrote."""
    ending = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(4096)
    if ending == ".xlsx" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as book:
            return "docProps/core.xml" not in book.namelist() or b">jaxpl<" not in book.read("docProps/core.xml")
    if not start.strip() or _OWN_TEXT.match(start) or ending in (*_PICTURES, ".docx"):
        return False
    lines = start.splitlines()[:5]
    is_regular = any(
        len({line.count(mark) for line in lines}) == 1 and mark in lines[0] for mark in (b",", b";", b"\t")
    )
    return ending in (*_TEXT_DATA, ".xls") or (len(lines) > 1 and is_regular)


def _check_path(flag: str, path: Path, inputs: Iterable[Path | str]) -> None:
    if path.exists() and any(Path(other).exists() and path.samefile(other) for other in inputs):
        raise click.UsageError(f"{flag} would overwrite an input file.")
    if path.suffix.lower() in _DATA:
        raise click.UsageError(
            f"{flag} names a data file, {path}. Results end in one of {', '.join(_flags.FORMATS)} or .txt."
        )
    if path.is_file() and _holds_data(path):
        raise click.UsageError(
            f"{flag} would overwrite {path}, which looks like data. Give another name, or delete it."
        )
    if not path.exists() and not os.access(path.resolve().parent, os.W_OK):
        raise click.ClickException(f"Cannot write {path}: its folder is missing or read-only.")


def _check_installed(module: str, purpose: str, extra: str) -> None:
    if find_spec(module) is None:
        raise click.ClickException(f"For {purpose}, install jaxpl with its {extra!r} extra.")


def _check_plot(plot: Path, output: Path | None, flags: _flags.Flags) -> None:
    if plot.suffix.lower() not in _PICTURES:
        raise click.UsageError(f"The name given to --plot must end in one of {', '.join(_PICTURES)}.")
    if output is not None and output.resolve() == plot.resolve():
        raise click.UsageError("--plot and --output name the same file.")
    if flags["along"] and (flags["by"] or len(flags["alpha"] or ()) > 1):
        raise click.UsageError("--along draws one model, so it does not apply to several domains or values of --alpha.")
    _check_installed("matplotlib", "a plot", "plot")


def destination(form: str | None, output: Path | None, flags: _flags.Flags, inputs: list[Path | str]) -> Destination:
    """`flags` is empty for the demo."""
    ending = output.suffix.lower() if output else ""
    if form is None and ending in (*_PICTURES, ".doc", ".xls"):
        click.echo(f"Warning: {output} will hold plain text. The formats are {', '.join(_flags.FORMATS)}.", err=True)
    form = form or _flags.FORMATS.get(ending, "text")
    if form in _BINARY:
        if output is None:
            raise click.UsageError(f"--format {form} needs --output.")
        _check_installed(_BINARY[form], f"a .{form} file", "tables")
    style = {name.removesuffix("_of_table"): setting for name, setting in _flags.given(flags, _flags.TABLE).items()}
    if style and form in ("csv", "json"):
        raise click.UsageError(f"The flags for a paper's table do not apply to {form}, which has every number in full.")
    extras = _flags.given(flags, _flags.EXTRAS)
    if extras and form not in ("text", "csv", "json"):
        raise click.UsageError(f"--{next(iter(extras)).replace('_', '-')} needs the format text, csv or json.")
    plot = flags.get("plot")
    if plot is not None:
        _check_plot(plot, output, flags)
    elif flags.get("along"):
        raise click.UsageError("--along needs --plot.")
    for flag, path in (("--output", output), ("--plot", plot)):
        if path is not None:
            _check_path(flag, path, inputs)
    return Destination(form, output, style, plot, flags.get("along"))
