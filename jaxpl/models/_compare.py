"""Several fits side by side."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from jaxpl._errors import InputError
from jaxpl.documents import _markup, _office
from jaxpl.documents._files import write_whole
from jaxpl.documents._table import Table
from jaxpl.models._fitted import Fit
from jaxpl.results._comparable import warn_if_contrasts_differ
from jaxpl.results._paper_table import Style, paper_table
from jaxpl.results._plot import forest
from jaxpl.results._publication import baseline_of, paper_rows_of_each, parameter_rows
from jaxpl.results._table_column import TableColumn
from jaxpl.results._uncertainty import Members, of_parameters

_PANDAS_OPTIONS = {
    name
    for method in (pd.DataFrame.to_latex, pd.DataFrame.to_html, pd.DataFrame.to_excel)
    for name in inspect.signature(method).parameters
} - Style.__optional_keys__


def _write(target: Any, content: str | bytes) -> None:
    if hasattr(target, "write"):
        target.write(content)
    else:
        write_whole(Path(target).expanduser(), content)


class Comparison(pd.DataFrame):
    """What `compare` returns: a data frame that can also lay its fits out in other ways."""

    _metadata = ["_fits"]  # noqa: RUF012
    _fits: dict[Any, Members]

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """One row for each fit and parameter, with its interval, and the fit's rows and convergence."""
        tables = [
            rows.rename_axis("parameter")
            .reset_index()
            .assign(fit=[label] * len(rows), part=part, n_obs=len(members[0].model.y), converged=Fit(members).converged)
            for label, members in self._fits.items()
            for part, rows in parameter_rows(members, level, exponentiate).items()
            if len(rows)
        ]
        table = pd.concat(tables, ignore_index=True)
        return table[["fit", "part", *table.columns.drop(["fit", "part"])]]

    def table(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The table for a paper, with odds or rate ratios if `exponentiate`.

        Below the coefficients are the variances, ICC, median odds ratio, the change in variance from the first fit
        if that has the same rows, outcome and link, and the numbers of rows and groups.
        """
        parts = paper_rows_of_each(self._fits, level, exponentiate)
        order = [name for part in next(iter(parts.values())) for own in parts.values() for name in own[part].index]
        tables = {label: pd.concat([rows for rows in own.values() if len(rows)]) for label, own in parts.items()}
        return _side_by_side(tables, order)

    def _wants_frame(self, target: Any, arguments: tuple, options: Mapping[str, Any]) -> bool:
        """pandas' own arguments still give pandas' result. So does a part of a comparison, which has other rows."""
        if arguments or isinstance(target, pd.ExcelWriter) or options.keys() & _PANDAS_OPTIONS:
            return True
        whole = _estimates(self._fits) if hasattr(self, "_fits") else None
        return whole is None or not whole.equals(pd.DataFrame(self))

    def _written(self, name: str, render: Callable[[Table], Any], target: Any, arguments: tuple, style: Any) -> Any:
        if self._wants_frame(target, arguments, style):
            return getattr(pd.DataFrame(self), name)(
                *[target][: target is not None or bool(arguments)], *arguments, **style
            )
        content = render(paper_table(self._fits, **style))
        if target is None:
            return content
        _write(target, content)
        return None

    def to_latex(self, path: Any = None, *arguments: Any, **style: Unpack[Style]) -> str | None:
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
        return self._written("to_latex", _markup.as_latex, path, arguments, style)

    def to_html(self, path: Any = None, *arguments: Any, **style: Unpack[Style]) -> str | None:
        """The table of `to_latex`, with its options, as HTML."""
        return self._written("to_html", _markup.as_html, path, arguments, style)

    def to_docx(self, path: Any, **style: Unpack[Style]) -> None:
        """The table of `to_latex`, with its options, as a Word document. It needs the `tables` extra."""
        _write(path, _office.as_word(paper_table(self._fits, **style)))

    def to_excel(self, path: Any = None, *arguments: Any, **style: Unpack[Style]) -> None:
        """The table of `to_latex`, with its options, as a workbook. It needs the `tables` extra."""
        if path is None and "excel_writer" not in style:
            raise TypeError("to_excel needs a path.")
        self._written("to_excel", _office.as_workbook, path, arguments, style)

    def for_maketables(self, *, exponentiate: bool = False) -> list[TableColumn]:
        """That table's columns, for `maketables.ETable`, which writes LaTeX, Word and HTML."""
        return [TableColumn(own, baseline_of(self._fits, own), exponentiate) for own in self._fits.values()]

    def forest(self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95) -> Any:
        """A forest plot, with a line for each fit. By default there is a panel for each parameter."""
        table = self.tidy(level)
        chosen = [parameters] if isinstance(parameters, str) else list(parameters or table["parameter"].unique())
        return forest(table, chosen)

    def __reduce_ex__(self, _protocol: object) -> tuple[Callable[..., "Comparison"], tuple[dict[Any, Fit]]]:
        return compare, ({label: Fit(members) for label, members in self._fits.items()},)


def _side_by_side(tables: Mapping[Any, pd.DataFrame], order: Sequence[str]) -> pd.DataFrame:
    return pd.concat(tables, axis=1).reindex(list(dict.fromkeys(order))).rename_axis("parameter")


def _estimates(fits: Mapping[Any, Members]) -> pd.DataFrame:
    tables = {}
    fixed: list[str] = []
    for label, members in fits.items():
        values = of_parameters(members)
        tables[label] = pd.DataFrame({"estimate": values.estimate, "se": values.se}, members[0].model.parameter_names)
        fixed += members[0].model.frame.recipe.fixed_names
    return _side_by_side(tables, [*fixed, *(name for table in tables.values() for name in table.index)])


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
    warn_if_contrasts_differ({label: fit._model for label, fit in labelled.items()})
    members = {label: fit._members for label, fit in labelled.items()}
    comparison = Comparison(_estimates(members))
    comparison._fits = members
    return comparison


compare.__module__ = "jaxpl"  # A pickled comparison then has its public name.
