"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from jaxpl._errors import DataWarning, InputError, warn
from jaxpl.api._fit import Fit, members_of
from jaxpl.documents import _markup, _office
from jaxpl.documents._files import write_whole
from jaxpl.models._comparable import codings_of, contrasts_that_differ
from jaxpl.reports._columns import PARAMETERS, Column, table_columns
from jaxpl.reports._maketables import ComparedColumn
from jaxpl.reports._paper_table import Style, paper_table
from jaxpl.reports._plot import forest
from jaxpl.storage._records import stored


def _write(target: Any, content: str | bytes) -> None:
    if hasattr(target, "write"):
        target.write(content)
    else:
        write_whole(Path(target).expanduser(), content)


def _side_by_side(tables: Mapping[Any, pd.DataFrame], order: Sequence[str]) -> pd.DataFrame:
    return pd.concat(tables, axis=1).reindex(list(dict.fromkeys(order))).rename_axis("parameter")


@stored("comparison", columns="_columns")
class Comparison(pd.DataFrame):
    """What `compare` returns: a data frame that can also lay its fits out in other ways. It holds no rows."""

    _metadata = ["_columns"]  # noqa: RUF012
    _columns: dict[Any, Column]

    def __init__(self, columns: dict[Any, Column]) -> None:
        fixed = [name for column in columns.values() for name in column.parts["fixed"].index]
        tables = {label: column.searched for label, column in columns.items()}
        super().__init__(_side_by_side(tables, [*fixed, *(name for table in tables.values() for name in table.index)]))
        self._columns = columns

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each fit and parameter, with its interval, and the fit's rows and convergence."""
        tables = [
            rows.rename_axis("parameter")
            .reset_index()
            .assign(
                fit=[label] * len(rows),
                part=part,
                n_obs=int(column.parts["counts"].iloc[0, 0]),
                converged=column.converged,
            )
            for label, column in self._columns.items()
            for part in PARAMETERS
            if len(rows := column.rows(part, level, exponentiate))
        ]
        table = pd.concat(tables, ignore_index=True)
        return table[["fit", "part", *table.columns.drop(["fit", "part"])]]

    def table(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The table for a paper, with odds or rate ratios if `exponentiate`.

        Below the coefficients are the variances, ICC, median odds ratio, the change in variance from the first fit
        if that has the same rows, outcome and link, and the numbers of rows and groups.
        """
        parts = {label: column.tables(level, exponentiate) for label, column in self._columns.items()}
        order = [
            name for part in next(iter(parts.values())) for sections in parts.values() for name in sections[part].index
        ]
        tables = {
            label: pd.concat([rows for rows in sections.values() if len(rows)]) for label, sections in parts.items()
        }
        return _side_by_side(tables, order)

    def to_latex(self, path: Any = None, **style: Unpack[Style]) -> str | None:
        """The table for a paper, as text or written to `path`. It needs the packages booktabs and graphicx.

        labels: `{name: text}` for rows, variables, levels, grouping factors and models.
        order: the rows or variables that come first in their sections.
        digits: decimals. By default two, or more for a row with small errors.
        stars: False, or up to three p-values. By default 0.05, 0.01 and 0.001.
        exponentiate: odds, rate or hazard ratios.
        intervals, level: intervals in place of standard errors, which is the default with `exponentiate`.
        caption, note: the text above the table, and below it. The note by default names the method.
        label: LaTeX's key for cross-references.
        """
        return _text_or_file(_markup.as_latex(paper_table(self._columns, **style)), path)

    def to_html(self, path: Any = None, **style: Unpack[Style]) -> str | None:
        """The table of `to_latex`, with its options, as HTML."""
        return _text_or_file(_markup.as_html(paper_table(self._columns, **style)), path)

    def to_docx(self, path: Any, **style: Unpack[Style]) -> None:
        """The table of `to_latex`, with its options, as a Word document. It needs the `tables` extra."""
        _write(path, _office.as_word(paper_table(self._columns, **style)))

    def to_excel(self, path: Any, *, sheet_name: str = "Models", **style: Unpack[Style]) -> None:
        """The table of `to_latex`, with its options, as a workbook. It needs the `tables` extra."""
        if isinstance(path, pd.ExcelWriter):
            raise InputError("to_excel writes a whole workbook. To add a sheet to one, use table().to_excel(writer).")
        _write(path, _office.as_workbook(paper_table(self._columns, **style), sheet_name))

    def for_maketables(self, *, exponentiate: bool = False, latex: bool = True) -> list[ComparedColumn]:
        """That table's columns, for `maketables.ETable`. Names are escaped for LaTeX, unless `latex=False`."""
        return [ComparedColumn(column, exponentiate, latex) for column in self._columns.values()]

    def forest(self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95) -> Any:
        """A forest plot, with a line for each fit. By default there is a panel for each parameter."""
        table = self.tidy(level)
        chosen = [parameters] if isinstance(parameters, str) else list(parameters or table["parameter"].unique())
        return forest(table, chosen)


def _text_or_file(text: str, path: Any) -> str | None:
    if path is None:
        return text
    _write(path, text)
    return None


def compared_columns(fits: Mapping[Any, Fit]) -> dict[Any, Column]:
    members = {label: members_of(fit) for label, fit in fits.items()}
    if problem := contrasts_that_differ({label: codings_of(fitted[0].model) for label, fitted in members.items()}):
        warn(f"{problem} The table gives them rows of their own.", DataWarning)
    return table_columns(members)


def compare(*fits: Any, **named: Fit) -> Comparison:
    """Estimates and standard errors of several fits: one row per parameter, two columns per fit.

    Takes fits, a list of them, a dictionary from label to fit, or fits as keyword arguments. The result also has
    `tidy()`, `forest()` and `table()`, and for a paper `to_latex()`, `to_html()`, `to_docx()` and `to_excel()`.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    labelled = dict(given) if isinstance(given, Mapping) else {f"fit {i}": fit for i, fit in enumerate(given, 1)}
    labelled |= named
    if not labelled or not all(isinstance(fit, Fit) for fit in labelled.values()):
        raise InputError("compare takes fits, as in compare(pairwise=first, stagewise=second).")
    return Comparison(compared_columns(labelled))
