"""A model's weighted pairs, described by a few numbers per row. Every way to sum pairs starts from this."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpl._arrays import PerRow, RowCodes, RowFeatures

Pattern: TypeAlias = tuple[bool, ...]  # Which grouping factors a pair shares.


class Stage(NamedTuple):
    """A sampling stage's correction to the product of two rows' weights. None marks what cannot occur."""

    unit: RowCodes | None = None  # Two rows of one unit were drawn together, so they count its weight once:
    probability: PerRow | None = None  # their product is multiplied by this.
    cell: RowCodes | None = None  # Different units of one parent and stratum are negatively dependent:
    dependence: PerRow | None = None  # their product is divided by 1 - a_j a_k.
    typical: PerRow | None = None  # The middle of the cell's a, about which row sums expand that.


class Waves(NamedTuple):
    """Two rows of one person take the later one's weight, so the earlier one's is taken out of their product."""

    person: RowCodes
    wave: RowCodes
    retention: PerRow  # One over what the row's wave adds to its weight.


class Rows(NamedTuple):
    """What a pair's likelihood depends on, and where its sums go."""

    y: PerRow
    x: RowFeatures
    z: RowFeatures
    psu: RowCodes
    slot: RowCodes  # The PSU's place among those whose information is wanted. The rest share the last place.
    offset: PerRow | None = None
    columns: tuple[PerRow, ...] = ()  # What else the family or the residuals read, such as trials or times.
    self_relatedness: RowFeatures | None = None  # For each column of Z.
    further: tuple[RowFeatures, ...] = ()  # The columns of any other linear predictors.


class Weights(NamedTuple):
    """What a pair's weight depends on, by row. Padding rows have weight 0."""

    groups: tuple[RowCodes, ...]
    weight: PerRow  # A pair's weight is the product of its rows', corrected by `stages`,
    psu_scale: PerRow  # and multiplied by this if they are in one PSU.
    sampling: PerRow
    stages: tuple[Stage, ...] = ()
    # A row's own log-likelihood enters as half that of the row paired with an independent copy of itself.
    single: PerRow | None = None
    # When rows count by their own weights: per factor, the place of the row's group in order of size, and what the
    # pairs that belong to it are multiplied by; and what each row should count for in all.
    ranks: tuple[RowCodes, ...] | None = None
    scales: tuple[PerRow, ...] | None = None
    target: PerRow | None = None
    # Per factor, what would free those scales of their bias. None if there is no bias, or the factor has no pairs.
    unbiasing: tuple[PerRow | None, ...] = ()
    waves: Waves | None = None


def finest_factors(shared: np.ndarray, finest_first: Sequence[int]) -> np.ndarray:
    """Marks the finest factor of each pattern, if it has any."""
    finest = np.array(finest_first)[shared[:, finest_first].argmax(1)]
    return np.eye(len(finest_first))[finest] * shared.any(1, keepdims=True)
