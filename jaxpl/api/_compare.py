"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from jaxpl._errors import DataWarning, InputError, warn
from jaxpl.api._exports import Exports
from jaxpl.api._fit import Fit, members_of
from jaxpl.documents._table import Table
from jaxpl.models._comparable import codings_of, contrasts_that_differ
from jaxpl.reports._columns import PARAMETERS, Column, table_columns
from jaxpl.reports._maketables import ComparedColumn
from jaxpl.reports._paper_table import Style, labels_of, paper_table, row_labels
from jaxpl.reports._plot import forest
from jaxpl.storage._records import stored


def _side_by_side(tables: Mapping[Any, pd.DataFrame], order: Sequence[str]) -> pd.DataFrame:
    return pd.concat(tables, axis=1).reindex(list(dict.fromkeys(order))).rename_axis("parameter")


@stored("comparison", columns="_columns")
class Comparison(Exports, pd.DataFrame):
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

        Below the coefficients are the variances, ICC and median odds ratio; the proportional change in variance from
        the first mixed model, if that has the same rows, outcome and estimator; R², the deviance and AIC; and the
        numbers of rows and groups.
        """
        parts = {label: column.tables(level, exponentiate) for label, column in self._columns.items()}
        order = [
            name for part in next(iter(parts.values())) for sections in parts.values() for name in sections[part].index
        ]
        tables = {
            label: pd.concat([rows for rows in sections.values() if len(rows)]) for label, sections in parts.items()
        }
        return _side_by_side(tables, order)

    def for_maketables(self, *, exponentiate: bool = False, latex: bool = True) -> list[ComparedColumn]:
        """That table's columns, for `maketables.ETable`. Names are escaped for LaTeX, unless `latex=False`."""
        return [ComparedColumn(column, exponentiate, latex) for column in self._columns.values()]

    def forest(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        labels: Mapping[str, str] | None = None,
        exponentiate: bool = False,
    ) -> Any:
        """A forest plot, with a line for each fit. By default there is a panel for each parameter.

        labels, exponentiate: as for a table. Ratios leave out the intercept and the variances, unless those are named.
        """
        table = self.tidy(level, exponentiate=exponentiate)
        columns = list(self._columns.values())
        words = labels_of(columns, labels or {})
        table["label"] = table["parameter"].map(row_labels(columns, words, with_predictors=True))
        table["fit"] = [words.of_statistic(str(fit), ()) for fit in table["fit"]]
        table["is_ratio"] = exponentiate & (table["part"] == "fixed")
        usual = table[table["is_ratio"] & ~table["parameter"].str.endswith("Intercept")] if exponentiate else table
        chosen = [parameters] if isinstance(parameters, str) else list(parameters or usual["parameter"].unique())
        return forest(table, chosen or list(table["parameter"].unique()))

    def _for_a_paper(self, **style: Unpack[Style]) -> Table:
        return paper_table(self._columns, **style)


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
