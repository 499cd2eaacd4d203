"""A model as a column of a table, through maketables' plug-in hooks."""

from functools import cached_property

import pandas as pd

from jaxpl.results._publication import paper_rows
from jaxpl.results._uncertainty import Members, of_parameters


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
        table = pd.concat([self._paper_rows["fixed"], self._paper_rows["family"]]).astype(float)
        table = table.set_axis(["b", "se", "ci95l", "ci95u", "p"], axis=1).rename_axis("Coefficient")
        plain = of_parameters(self._members)
        statistics = pd.Series(plain.estimate / plain.se, self._members[0].model.parameter_names)
        return table.assign(t=statistics.reindex(table.index))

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
        return {key: "Rows" if key == "N" else key for key in self._statistics}

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._members[0].model.frame.outcome.name)

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        psus = self._members[0].model.sample.psus
        return {"vcov_type": self.__maketables_stat__("se_type"), "clustervar": str(psus.columns[-1])}
