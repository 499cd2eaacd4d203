"""A model's weighted pairs, described by a few numbers per row. Every way to sum pairs starts from this."""

from typing import NamedTuple, TypeAlias

from jaxpl._arrays import PerRow, RowCodes, RowFeatures

Pattern: TypeAlias = tuple[bool, ...]  # Which grouping factors a pair shares.


class Stage(NamedTuple):
    """A sampling stage's correction to the product of two rows' weights. None marks what cannot occur."""

    unit: RowCodes | None = None  # Two rows of one unit were drawn together, so they count its weight once:
    probability: PerRow | None = None  # their product is multiplied by this.
    cell: RowCodes | None = None  # Different units of one parent and stratum are negatively dependent:
    dependence: PerRow | None = None  # their product is divided by 1 - a_j a_k.
    typical: PerRow | None = None  # The middle of the cell's a, about which row sums expand that.


class Rows(NamedTuple):
    """Everything known per row. Padding rows have weight 0."""

    y: PerRow
    x: RowFeatures
    z: RowFeatures
    groups: tuple[RowCodes, ...]
    weight: PerRow  # A pair's weight is the product of its rows', corrected by `stages`.
    psu: RowCodes
    sampling_weight: PerRow
    stages: tuple[Stage, ...] = ()
    offset: PerRow | None = None
    trials: PerRow | None = None
    self_relatedness: tuple[PerRow | None, ...] | None = None
    # A row's own log-likelihood enters as half that of the row paired with an independent copy of itself.
    single_weight: PerRow | None = None
    # When rows count by their own weights: per factor, the place of the row's group in order of size, and what the
    # pairs that belong to it are multiplied by; and what each row should count for in all.
    ranks: tuple[RowCodes, ...] | None = None
    scales: tuple[PerRow, ...] | None = None
    target_weight: PerRow | None = None

    def reweighted(self, ratios: PerRow) -> "Rows":
        """With every weight of a row multiplied by its ratio."""
        single, target = (None if w is None else w * ratios for w in (self.single_weight, self.target_weight))
        weight, sampling = self.weight * ratios, self.sampling_weight * ratios
        return self._replace(weight=weight, sampling_weight=sampling, single_weight=single, target_weight=target)

    def topped_up(self, partner_weights: PerRow) -> "Rows":
        """With the single weights that bring each row, with its pairs, to its target."""
        assert self.target_weight is not None
        return self._replace(single_weight=(self.target_weight - partner_weights) / 2)
