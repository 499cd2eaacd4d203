"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxpl._errors import InputError
from jaxpl.models._fitted import Fit
from jaxpl.results._comparable import have_one_variance, warn_if_contrasts_differ
from jaxpl.results._plot import forest
from jaxpl.results._publication import paper_rows, parameter_rows
from jaxpl.results._table_column import TableColumn
from jaxpl.results._uncertainty import Members, of_parameters


class Comparison(pd.DataFrame):
    """What `compare` returns: a data frame that can also lay its fits out in other ways."""

    _metadata = ["_fits"]  # noqa: RUF012
    _fits: dict[Any, Members]

    def _baseline(self, members: Members) -> Members | None:
        first = next(iter(self._fits.values()))
        return first if members is not first and have_one_variance(first[0].model, members[0].model) else None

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
        parts = {label: paper_rows(m, self._baseline(m), level, exponentiate) for label, m in self._fits.items()}
        order = [name for part in next(iter(parts.values())) for own in parts.values() for name in own[part].index]
        tables = {label: pd.concat([rows for rows in own.values() if len(rows)]) for label, own in parts.items()}
        return _side_by_side(tables, order)

    def for_maketables(self, *, exponentiate: bool = False) -> list[TableColumn]:
        """That table's columns, for `maketables.ETable`, which writes LaTeX, Word and HTML."""
        return [TableColumn(members, self._baseline(members), exponentiate) for members in self._fits.values()]

    def forest(self, parameters: str | Sequence[str] | None = None, *, level: float = 0.95) -> Any:
        """A forest plot, with a line for each fit. By default there is a panel for each parameter."""
        table = self.tidy(level)
        chosen = [parameters] if isinstance(parameters, str) else list(parameters or table["parameter"].unique())
        return forest(table, chosen)

    def __reduce_ex__(self, _protocol: object) -> tuple[Callable[..., "Comparison"], tuple[dict[Any, Fit]]]:
        return compare, ({label: Fit(members) for label, members in self._fits.items()},)


def _side_by_side(tables: Mapping[Any, pd.DataFrame], order: Sequence[str]) -> pd.DataFrame:
    return pd.concat(tables, axis=1).reindex(list(dict.fromkeys(order))).rename_axis("parameter")


def compare(*fits: Any, **named: Fit) -> Comparison:
    """Estimates and standard errors of several fits: one row per parameter, two columns per fit.

    Takes fits, a list of them, a dictionary from label to fit, or fits as keyword arguments. The result also has
    `tidy()`, `forest()`, `table()` and `for_maketables()`.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    labelled = dict(given) if isinstance(given, Mapping) else {f"fit {i}": fit for i, fit in enumerate(given, 1)}
    labelled |= named
    if not labelled or not all(isinstance(fit, Fit) for fit in labelled.values()):
        raise InputError("compare takes fits, as in compare(pairwise=first, stagewise=second).")
    warn_if_contrasts_differ({label: fit._model for label, fit in labelled.items()})
    values = {label: of_parameters(fit._members) for label, fit in labelled.items()}
    tables = {
        label: pd.DataFrame({"estimate": own.estimate, "se": own.se}, labelled[label]._names)
        for label, own in values.items()
    }
    fixed = [name for fit in labelled.values() for name in fit.coef().index]
    comparison = Comparison(
        _side_by_side(tables, [*fixed, *(name for fit in labelled.values() for name in fit._names)])
    )
    comparison._fits = {label: fit._members for label, fit in labelled.items()}
    return comparison


compare.__module__ = "jaxpl"  # A pickled comparison then has its public name.
