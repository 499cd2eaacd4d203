"""Which rows are paired: those that share a group, or whose groups are related."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxpl._codes import combine, count_pairs, is_nested


class Link(NamedTuple):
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
        """The link between two equally long lists of rows."""
        first = self.codes[first]
        second = self.codes[second]
        return first == second if self.relatedness is None else self.relatedness[first, second]


def generating_factors(links: Sequence[Link]) -> tuple[int, ...]:
    """The factors whose pairs are all the pairs: one nested in another adds none. Plain factors come first."""

    def covers(outer: Link, inner: Link) -> bool:
        return inner.relatedness is None and is_nested(inner.codes, outer.codes)

    chosen = list(range(len(links)))
    for i in reversed(range(len(links))):
        if any(j != i and covers(links[j], links[i]) for j in chosen):
            chosen.remove(i)
    return tuple(sorted(chosen, key=lambda i: links[i].relatedness is not None))


def plain_pair_count(links: Sequence[Link]) -> int:
    """Pairs that share at least one factor without relatedness, by inclusion and exclusion."""
    plain = [link.codes for link in links if link.relatedness is None]
    return sum(
        (-1) ** (size + 1) * count_pairs(functools.reduce(combine, subset))
        for size in range(1, len(plain) + 1)
        for subset in itertools.combinations(plain, size)
    )


def related_pair_bound(links: Sequence[Link]) -> int:
    """Pairs of the factors with relatedness, counting again any that another factor has too."""
    return sum(int(link.partners.sum()) // 2 for link in links if link.relatedness is not None)


def finest_first(links: Sequence[Link]) -> tuple[int, ...]:
    """The factors from the one with the most groups to the one with the fewest."""
    return tuple(sorted(range(len(links)), key=lambda factor: -np.count_nonzero(np.bincount(links[factor].clusters))))


def possible_patterns(links: Sequence[Link]) -> tuple[tuple[bool, ...], ...]:
    """The combinations of factors that a pair can share: one that shares a class shares its school."""
    pairs = itertools.permutations(range(len(links)), 2)
    nested = [(inner, outer) for inner, outer in pairs if is_nested(links[inner].codes, links[outer].codes)]
    patterns = itertools.product((True, False), repeat=len(links))
    return tuple(p for p in patterns if any(p) and all(p[outer] for inner, outer in nested if p[inner]))


def own_partners(links: Sequence[Link], order: Sequence[int]) -> list[np.ndarray]:
    """For each factor, how many rows each row shares it with, but none of the factors that come before it."""
    counts = [link.partners for link in links]
    for place, factor in enumerate(order):
        finer = [links[other].codes for other in order[:place] if links[other].relatedness is None]
        for size in range(1, len(finer) + 1) if links[factor].relatedness is None else ():
            for subset in itertools.combinations(finer, size):
                both = Link(functools.reduce(combine, subset, links[factor].codes))
                counts[factor] = counts[factor] + (-1) ** size * both.partners
    return counts
