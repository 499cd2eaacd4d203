"""Which rows are paired: those that share a group, or whose groups are related."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxpl._codes import combine, count_pairs, is_nested, per_level
from jaxpl._errors import DesignError, InputError, first_few, option, suggest
from jaxpl._options import Options
from jaxpl.design._sample import Sample
from jaxpl.formula._frame import ModelFrame, group_codes, group_labels
from jaxpl.pairs._arrays import Pattern
from jaxpl.pairs._relatedness import read_relatedness

_MOST_FACTORS_BY_PATTERN = 4


class Grouping(NamedTuple):
    """A grouping factor: each row's level, and the levels' relatedness if it is not the identity."""

    codes: np.ndarray
    relatedness: sparse.csr_array | None = None

    @property
    def clusters(self) -> np.ndarray:
        """Each row's set of directly or indirectly related rows."""
        if self.relatedness is None:
            return self.codes
        return csgraph.connected_components(self.relatedness, directed=False)[1][self.codes]

    @property
    def partners(self) -> np.ndarray:
        """How many rows each row is paired with."""
        if self.relatedness is None:
            return np.bincount(self.codes)[self.codes] - 1
        sizes = np.bincount(self.codes, minlength=self.relatedness.shape[0])
        return ((self.relatedness != 0) @ sizes)[self.codes] - 1

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The grouping between two equally long lists of rows."""
        first = self.codes[first]
        second = self.codes[second]
        return first == second if self.relatedness is None else self.relatedness[first, second]


def generating_factors(groupings: Sequence[Grouping]) -> tuple[int, ...]:
    """The factors whose pairs are all the pairs: one nested in another adds none. Plain factors come first."""

    def covers(outer: Grouping, inner: Grouping) -> bool:
        return inner.relatedness is None and is_nested(inner.codes, outer.codes)

    chosen = list(range(len(groupings)))
    for i in reversed(range(len(groupings))):
        if any(j != i and covers(groupings[j], groupings[i]) for j in chosen):
            chosen.remove(i)
    return tuple(sorted(chosen, key=lambda i: groupings[i].relatedness is not None))


def plain_pair_count(groupings: Sequence[Grouping]) -> int:
    """Pairs that share at least one factor without relatedness, by inclusion and exclusion."""
    plain = [grouping.codes for grouping in groupings if grouping.relatedness is None]
    return sum(
        (-1) ** (size + 1) * count_pairs(functools.reduce(combine, subset))
        for size in range(1, len(plain) + 1)
        for subset in itertools.combinations(plain, size)
    )


def related_pair_bound(groupings: Sequence[Grouping]) -> int:
    """Pairs of the factors with relatedness, counting again any that another factor has too."""
    return sum(int(grouping.partners.sum()) // 2 for grouping in groupings if grouping.relatedness is not None)


def finest_first(groupings: Sequence[Grouping]) -> tuple[int, ...]:
    """The factors from the one with the most groups to the one with the fewest."""
    return tuple(
        sorted(range(len(groupings)), key=lambda factor: -np.count_nonzero(np.bincount(groupings[factor].clusters)))
    )


def possible_patterns(groupings: Sequence[Grouping]) -> tuple[tuple[bool, ...], ...]:
    """The combinations of factors that a pair can share: one that shares a class shares its school."""
    pairs = itertools.permutations(range(len(groupings)), 2)
    nested = [(inner, outer) for inner, outer in pairs if is_nested(groupings[inner].codes, groupings[outer].codes)]
    patterns = itertools.product((True, False), repeat=len(groupings))
    return tuple(p for p in patterns if any(p) and all(p[outer] for inner, outer in nested if p[inner]))


def finest_partners(groupings: Sequence[Grouping], order: Sequence[int]) -> list[np.ndarray]:
    """For each factor, how many rows each row shares it with, but none of the factors that come before it."""
    counts = [grouping.partners for grouping in groupings]
    for place, factor in enumerate(order):
        finer = [groupings[other].codes for other in order[:place] if groupings[other].relatedness is None]
        for size in range(1, len(finer) + 1) if groupings[factor].relatedness is None else ():
            for subset in itertools.combinations(finer, size):
                both = Grouping(functools.reduce(combine, subset, groupings[factor].codes))
                counts[factor] = counts[factor] + (-1) ** size * both.partners
    return counts


class Pairing(NamedTuple):
    groupings: list[Grouping]  # Over the rows that enter the likelihood.
    generating: tuple[int, ...]
    finest_first: tuple[int, ...]
    patterns: tuple[Pattern, ...]  # Empty if there are too many, or if levels are related.
    used: np.ndarray | None  # None if that is every complete row.
    n_plain_pairs: int
    most_pairs: int
    n_unpaired: int

    @property
    def clusters(self) -> list[np.ndarray]:
        """Every pair lies within a group of one of these."""
        return [self.groupings[factor].clusters for factor in self.generating]


def _groupings(frame: ModelFrame, sample: Sample, relmat: Mapping[str, Any]) -> list[Grouping]:
    names = [factor.name for factor in frame.recipe.factors]
    for name in relmat:
        if name not in names:
            raise InputError(
                f"{option('relmat')} names {name!r}, which is not a grouping factor of the formula."
                f"{suggest(name, names)}"
            )
    groupings = []
    for factor, codes in zip(frame.recipe.factors, frame.matrices.groups, strict=True):
        related = None
        if factor.name in relmat:
            rows, all_codes = group_codes(sample.frame, factor.columns)
            all_levels = group_labels(sample.frame, factor.columns, per_level(all_codes, rows))
            related = read_relatedness(relmat[factor.name], factor.name, factor.levels, all_levels)
        groupings.append(Grouping(codes, related))
    return groupings


def find_pairs(frame: ModelFrame, sample: Sample, options: Options) -> Pairing:
    groupings = _groupings(frame, sample, options.relmat or {})
    generating = generating_factors(groupings)
    outermost = [groupings[factor] for factor in generating]
    n_plain = plain_pair_count(outermost)
    if not (most := n_plain + related_pair_bound(outermost)):
        names = first_few([factor.name for factor in frame.recipe.factors])
        raise DesignError(
            f"There are no pairs: no two complete rows share a level of {names}. "
            "Pairwise likelihood needs groups of at least two rows."
        )
    paired = np.any([grouping.partners > 0 for grouping in outermost], 0)
    used = None if options.pairs == "all" or options.cluster_weighting == "rows" or paired.all() else paired
    if used is not None:
        groupings = [grouping._replace(codes=grouping.codes[used]) for grouping in groupings]
    patterns = () if options.relmat or len(groupings) > _MOST_FACTORS_BY_PATTERN else possible_patterns(groupings)
    return Pairing(groupings, generating, finest_first(groupings), patterns, used, n_plain, most, int((~paired).sum()))
