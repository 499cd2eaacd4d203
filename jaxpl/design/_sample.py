"""The one record that a design hands to the rest of jaxpl."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxpl._codes import per_level
from jaxpl._labels import attach_labels, value_labels
from jaxpl._storage import stored
from jaxpl.design._psus import Psus

ROWS = "rows"  # What a last stage without an id is called.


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
    crossed: tuple[Psus, ...] = ()  # For two-way errors: the second factor's levels, and the cells of the two.
    panel: Panel | None = None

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
        frame = pd.concat([self.frame, added], axis=1)
        attach_labels(frame, {**value_labels(self.frame), **value_labels(added)})
        return replace(self, frame=frame)

    def unweighted(self) -> "Sample":
        """The same rows, strata and PSUs, as if every unit had been observed."""
        stages = [replace(stage, weight=1.0 * (stage.weight > 0), population=None) for stage in self.stages]
        return replace(self, stages=stages, weight=1.0 * (self.weight > 0), joint="independent")

    @property
    def partitions(self) -> tuple[Psus, ...]:
        """Each set of units over which scores are added up."""
        return self.psus, *self.crossed

    def with_psus(self, psus: Psus) -> "Sample":
        return replace(self, psus=psus, crossed=())

    @property
    def is_clustered(self) -> bool:
        return len(self.psus) < len(self.stages[0].weight)

    def psu_labels(self) -> pd.Index:
        rows = per_level(self.psus.of_row, np.arange(len(self.weight)))
        labels = [self.frame.index[rows] if name is None else self.frame[name].iloc[rows] for name in self.psus.columns]
        return pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else pd.Index(labels[0])
