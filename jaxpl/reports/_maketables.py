"""A model as a column of a table, through maketables' plug-in hooks."""

import re
from collections.abc import Callable
from functools import cached_property

import pandas as pd

from jaxpl.documents._markup import latex_text
from jaxpl.reports._columns import Column

_MARKUP = re.compile(r"[%_&#${}<>\\^~]")
_LEVEL = re.compile(r"\[[^]]*\]")


class _Labels(dict[str, str]):
    """maketables asks the first model for the labels of all models' statistics. Most of ours have brackets."""

    def __init__(self, as_text: Callable[[str], str]) -> None:
        super().__init__(N="Rows")
        self._as_text = as_text

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or "(" in str(key) or key in ("Deviance", "AIC", "R²")

    def __missing__(self, key: str) -> str:
        return self._as_text(key.replace(", %", ", per cent").replace(" | ", ", by "))


class TableColumn:
    """One model's column in a `maketables.ETable`. maketables finds these attributes without being imported.

    It escapes nothing, and does not say which format it is making. So by default names are escaped for LaTeX.
    """

    _exponentiate = False
    _is_for_latex = True

    @property
    def _column(self) -> Column:
        raise NotImplementedError

    def _as_text(self, label: str) -> str:
        return _MARKUP.sub(lambda found: latex_text(found.group()), label) if self._is_for_latex else label

    @cached_property
    def _paper_rows(self) -> dict[str, pd.DataFrame]:
        return self._column.tables(0.95, self._exponentiate)

    @cached_property
    def _statistics(self) -> dict[str, float | int]:
        values = pd.concat(
            [self._paper_rows[part]["estimate"] for part in ("random", "derived", "fit") if part in self._paper_rows]
        ).to_dict()
        (_, rows), *groups = self._paper_rows["counts"]["estimate"].astype(int).items()
        return values | {"N": rows} | dict(groups)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        parts = "fixed", "family", "residual"
        table = pd.concat([self._paper_rows[part] for part in parts]).astype(float)
        table = table.set_axis(["b", "se", "ci95l", "ci95u", "p"], axis=1).rename_axis("Coefficient")
        basis = pd.concat([self._column.parts[part] for part in parts])
        table["t"] = (basis["centre"] / basis["spread"]).where(basis["p_value"].notna()).to_numpy()
        return table.rename(index=lambda name: _LEVEL.sub(lambda level: self._as_text(level.group()), name))

    def __maketables_stat__(self, key: str) -> float | int | str | None:
        return self._column.errors[0] if key == "se_type" else self._statistics.get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._statistics)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        labels = _Labels(self._as_text)
        labels.update({key: labels[key] for key in self._statistics})
        return labels

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        """maketables splits a name at each colon and before a factor's level, and looks the variables up."""
        names = [self.__maketables_depvar__, *self.__maketables_coef_table__.index]
        parts = [part for name in names for part in (name, *name.split(":"))]
        variables = {
            variable for part in parts for variable in (part.split("[")[0], *re.findall(r"^C\(([^,)]+)", part))
        }
        return {variable: self._as_text(variable) for variable in variables if self._as_text(variable) != variable}

    @property
    def __maketables_depvar__(self) -> str:
        return self._column.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        return dict(zip(("vcov_type", "clustervar"), self._column.errors, strict=True))


class ComparedColumn(TableColumn):
    def __init__(self, column: Column, exponentiate: bool, is_for_latex: bool) -> None:
        self._own, self._exponentiate, self._is_for_latex = column, exponentiate, is_for_latex

    @property
    def _column(self) -> Column:
        return self._own
