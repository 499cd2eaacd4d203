"""The one record that a design hands to the rest of jaxpl, with its stages and its independent units."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxpl._columns import column, with_labels_of
from jaxpl._errors import InputError
from jaxpl.storage._records import stored

ROWS = "rows"  # What a last stage without an id is called.
LONELY_PSU_RULES = ("fail", "remove", "certainty", "adjust", "average")


@stored("psus")
@dataclass(frozen=True)
class Psus:
    """Numbered stratum by stratum. The methods that take `present`, a mask of PSUs, describe that domain."""

    of_row: np.ndarray
    stratum: np.ndarray
    lonely_psu: str
    columns: tuple[Hashable, ...]  # Those whose labels identify a PSU.

    def __len__(self) -> int:
        return len(self.stratum)

    @property
    def factor(self) -> tuple[Hashable, ...]:
        """The columns that a user would name for them."""
        return tuple(name for name in self.columns if name is not None)

    @property
    def name(self) -> str:
        return ":".join(map(str, self.factor)) or "rows"

    @property
    def per_stratum(self) -> np.ndarray:
        return np.bincount(self.stratum)

    @property
    def lonely(self) -> np.ndarray:
        return self.per_stratum[self.stratum] == 1

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """Which PSUs have one of these rows."""
        return np.bincount(self.of_row[rows], minlength=len(self)) > 0

    def _strata(self, present: np.ndarray) -> np.ndarray:
        return np.bincount(self.stratum, present) > 0

    def df(self, present: np.ndarray) -> int:
        """PSUs less strata, as R survey's degf."""
        return int(present.sum() - self._strata(present).sum())

    def inflation(self, present: np.ndarray) -> float:
        """Under `"average"`, the domain's other strata stand in for its lonely ones."""
        sizes = self.per_stratum[self._strata(present)]
        return len(sizes) / max(int((sizes > 1).sum()), 1) if self.lonely_psu == "average" else 1.0

    def factors(self, present: np.ndarray) -> np.ndarray:
        """What each PSU's squared deviation counts for in a variance: n/(n - 1), with n from the whole design."""
        sizes = self.per_stratum
        factors = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), self.lonely_psu == "adjust")
        return (self.inflation(present) * factors * self._strata(present))[self.stratum]


@stored("stage columns")
class StageColumns(NamedTuple):
    id: Hashable | None  # None means the rows.
    stratum: Hashable | None = None
    weight: Hashable | None = None
    prob: Hashable | None = None
    fpc: Hashable | None = None

    @property
    def has_weight(self) -> bool:
        """Given as such, as a probability or by a population size."""
        return (self.weight, self.prob, self.fpc) != (None, None, None)

    @property
    def units(self) -> Hashable:
        return ROWS if self.id is None else self.id


@stored("stage")
@dataclass(frozen=True)
class SamplingStage:
    """A unit is (parent unit, stratum, label). A cell is (parent unit, stratum): what units are drawn from."""

    columns: StageColumns
    source: str  # Where the weights came from, in words.
    unit: np.ndarray  # Per row.
    cell: np.ndarray  # Per unit, as are the rest.
    weight: np.ndarray  # 1/π given the parent; 0 for a unit outside the domain.
    population: np.ndarray | None = None


@stored("panel")
class Panel(NamedTuple):
    """The last stage's units are then persons, and the sample's weights are the rows' longitudinal ones."""

    columns: tuple[Hashable, Hashable]  # Of the waves and their weights.
    wave: np.ndarray  # Per row, in order.
    names: tuple[str, ...]
    n_waves: int
    has_stage_weights: bool
    has_movers: bool


class ColumnSource(Protocol):
    """Columns of a survey's file that are read when a formula or a query names them, in any letter case."""

    @property
    def names(self) -> Sequence[str]: ...

    def __contains__(self, name: object) -> bool: ...

    def columns(self, names: Sequence[str]) -> pd.DataFrame: ...


class _Names(NamedTuple):
    places: tuple[Any, ...]

    def __contains__(self, name: object) -> bool:
        return any(name in place for place in self.places)


@stored("sample")
@dataclass(frozen=True)
class Sample:
    """The data, and how its rows were drawn."""

    frame: pd.DataFrame
    stages: Sequence[SamplingStage]
    weight: np.ndarray
    domain: np.ndarray
    joint: Any  # A rule's name, a matrix of pair probabilities, or a function that gives them.
    psus: Psus
    notes: tuple[str, ...] = ()
    replicates: Any = None  # The survey's own, as are the next two.
    plausible_values: Mapping[str, Sequence[str]] = field(default_factory=dict)
    source: ColumnSource | None = None
    crossed: tuple[Psus, ...] = ()  # For crossed factors: each one's levels, and their cells with those before.
    panel: Panel | None = None
    has_assumed_stages: bool = False  # A final weight was split with no `cluster_share`, which most fits do not feel.
    missing_codes: str | None = None  # A pattern for the agency's.
    parents: Mapping[str, Sequence[str]] = field(default_factory=dict)  # The columns in which a label restarts.
    held_rows: np.ndarray | None = None  # In a pickled fit, the only rows that `frame` has.

    @property
    def column_names(self) -> _Names:
        return _Names((self.frame.columns, self.source or ()))

    @property
    def df(self) -> int:
        return self.psus.df(self.psus.holding(self.domain))

    def with_columns(self, names: Iterable[Any]) -> "Sample":
        """The sample with these columns in its frame, if it has a source to take them from."""
        absent = [name for name in dict.fromkeys(names) if name not in self.frame.columns]
        if self.source is None or not absent:
            return self
        added = self.source.columns(absent)
        return replace(self, frame=with_labels_of(pd.concat([self.frame, added], axis=1), self.frame, added))

    def at(self, rows: np.ndarray, names: Iterable[Hashable]) -> pd.DataFrame:
        """Some columns in the rows at these positions."""
        names = list(dict.fromkeys(names))
        frame = self.with_columns(names).frame
        if self.held_rows is not None:
            rows = np.searchsorted(self.held_rows, rows)
            for name in (name for name in names if name not in frame.columns):
                raise InputError(
                    f"There is no column {name!r}: a pickled fit keeps only those of its model. Refit the model."
                )
        picked = slice(None) if len(rows) == len(frame) and (rows[1:] > rows[:-1]).all() else rows
        return pd.DataFrame(
            {name: column(frame, name).array[picked] for name in names}, frame.index[picked], copy=False
        )

    def unweighted(self) -> "Sample":
        """The same rows, strata and PSUs, as if every unit had been observed."""
        stages = [replace(stage, weight=1.0 * (stage.weight > 0), population=None) for stage in self.stages]
        return replace(
            self, stages=stages, weight=1.0 * (self.weight > 0), joint="independent", has_assumed_stages=False
        )

    @property
    def partitions(self) -> tuple[Psus, ...]:
        """Each set of units over which scores are added up."""
        return self.psus, *self.crossed

    def with_psus(self, psus: Psus) -> "Sample":
        return replace(self, psus=psus, crossed=())

    @property
    def is_clustered(self) -> bool:
        return not np.array_equal(self.psus.of_row, self.stages[0].unit)

    def with_design_psus(self) -> "Sample":
        """As they were drawn, before any were taken together."""
        first = self.stages[0]
        columns = (first.columns.id,) if first.columns.stratum is None else (first.columns.stratum, first.columns.id)
        return self.with_psus(Psus(first.unit, first.cell, "adjust", columns) if self.is_clustered else self.psus)

    def psu_labels(self, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        """The PSUs whose labels are known, and those labels. They are read in one of `rows` where there is one."""
        known = np.arange(len(self.weight)) if self.held_rows is None else self.held_rows
        preferred = np.concatenate([rows, known])
        psus, firsts = np.unique(self.psus.of_row[preferred], return_index=True)
        frame = self.at(preferred[firsts], self.psus.factor)
        labels = [frame.index if name is None else frame[name] for name in self.psus.columns]
        return psus, pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else pd.Index(labels[0])
