"""A model as a column of a table, through maketables' plug-in hooks."""

import re
import sys
from functools import cached_property

import pandas as pd

from jaxpl.documents._markup import latex_text
from jaxpl.results._publication import paper_rows
from jaxpl.results._uncertainty import Members, of_parameters

# maketables escapes nothing, but it translates a table of symbols for each format. So what LaTeX would take for
# markup gets an invisible mark, and the marked characters are added to that table. Other tables never have them.
_MARK = "\u2063"
_MARKUP = "%_&#${}|<>\\^~"
_LEVEL = re.compile(r"\[[^]]*\]")


def _as_text(label: str) -> str:
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return label
    for character in _MARKUP:
        symbols[_MARK + character] = {"tex": latex_text(character)}
    symbols[_MARK] = dict.fromkeys(("tex", "typst", "html", "docx", "plain"), "")
    return "".join(_MARK + character if character in _MARKUP else character for character in label)


class _Labels(dict[str, str]):
    """maketables asks the first model for the labels of all models' statistics. Ours all have brackets."""

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or "(" in str(key)

    def __missing__(self, key: str) -> str:
        return _as_text(key)


class TableColumn:
    """One model's column in a `maketables.ETable`. maketables finds these attributes without being imported."""

    def __init__(self, members: Members, first: Members | None = None, exponentiate: bool = False) -> None:
        self._members, self._baseline, self._exponentiate = members, first, exponentiate

    @cached_property
    def _paper_rows(self) -> dict[str, pd.DataFrame]:
        return paper_rows(self._members, self._baseline, 0.95, self._exponentiate)

    @cached_property
    def _statistics(self) -> dict[str, float | int]:
        values = pd.concat([self._paper_rows[part]["estimate"] for part in ("random", "derived")]).to_dict()
        counts = {name: int(count) for name, count in self._paper_rows["counts"]["estimate"].items()}
        return values | {"N" if name == "Rows" else name: count for name, count in counts.items()}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = pd.concat([self._paper_rows["fixed"], self._paper_rows["family"], self._paper_rows["residual"]]).astype(
            float
        )
        table = table.set_axis(["b", "se", "ci95l", "ci95u", "p"], axis=1).rename_axis("Coefficient")
        plain = of_parameters(self._members)
        statistics = pd.Series(plain.estimate / plain.se, self._members[0].model.parameter_names)
        table = table.assign(t=statistics.reindex(table.index))
        return table.rename(index=lambda name: _LEVEL.sub(lambda level: _as_text(level.group()), name))

    def __maketables_stat__(self, key: str) -> float | int | str | None:
        resampling = self._members[0].resampling
        return (
            ("sandwich" if resampling is None else resampling.method) if key == "se_type" else self._statistics.get(key)
        )

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._statistics)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return _Labels({key: "Rows" if key == "N" else _as_text(key) for key in self._statistics})

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        """maketables splits a name at each colon and before a factor's level, and looks the variables up."""
        names = [self.__maketables_depvar__, *self.__maketables_coef_table__.index]
        parts = [part for name in names for part in (name, *name.split(":"))]
        variables = {own for part in parts for own in (part.split("[")[0], *re.findall(r"^C\(([^,)]+)", part))}
        return {own: _as_text(own) for own in variables if _as_text(own) != own}

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._members[0].model.frame.outcome.name)

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        psus = self._members[0].model.sample.psus
        return {"vcov_type": self.__maketables_stat__("se_type"), "clustervar": str(psus.columns[-1])}
