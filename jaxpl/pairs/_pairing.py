"""Decide which rows are paired."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpl._codes import per_level
from jaxpl._errors import DesignError, InputError, first_few, option, suggest
from jaxpl._options import Options
from jaxpl.design._sample import Sample
from jaxpl.formula._frame import ModelFrame, group_codes, group_labels
from jaxpl.pairs._links import (
    Link,
    finest_first,
    generating_factors,
    plain_pair_count,
    possible_patterns,
    related_pair_bound,
)
from jaxpl.pairs._relatedness import read_relatedness
from jaxpl.sums._rows import Pattern

_MOST_FACTORS_BY_PATTERN = 4


class Pairing(NamedTuple):
    links: list[Link]  # Over the rows that enter the likelihood.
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
        return [self.links[factor].clusters for factor in self.generating]


def _links(frame: ModelFrame, sample: Sample, relmat: Mapping[str, Any]) -> list[Link]:
    names = [factor.name for factor in frame.recipe.factors]
    for name in relmat:
        if name not in names:
            raise InputError(
                f"{option('relmat')} names {name!r}, which is not a grouping factor of the formula."
                f"{suggest(name, names)}"
            )
    links = []
    for factor, codes in zip(frame.recipe.factors, frame.matrices.groups, strict=True):
        related = None
        if factor.name in relmat:
            rows, all_codes = group_codes(sample.frame, factor.columns)
            all_levels = group_labels(sample.frame, factor.columns, per_level(all_codes, rows))
            related = read_relatedness(relmat[factor.name], factor.name, factor.levels, all_levels)
        links.append(Link(codes, related))
    return links


def find_pairs(frame: ModelFrame, sample: Sample, options: Options) -> Pairing:
    links = _links(frame, sample, options.relmat or {})
    generating = generating_factors(links)
    outermost = [links[factor] for factor in generating]
    n_plain = plain_pair_count(outermost)
    if not (most := n_plain + related_pair_bound(outermost)):
        names = first_few([factor.name for factor in frame.recipe.factors])
        raise DesignError(
            f"There are no pairs: no two complete rows share a level of {names}. "
            "Pairwise likelihood needs groups of at least two rows."
        )
    paired = np.any([link.partners > 0 for link in outermost], 0)
    used = None if options.pairs == "all" or options.cluster_weighting == "rows" or paired.all() else paired
    if used is not None:
        links = [link._replace(codes=link.codes[used]) for link in links]
    patterns = () if options.relmat or len(links) > _MOST_FACTORS_BY_PATTERN else possible_patterns(links)
    return Pairing(links, generating, finest_first(links), patterns, used, n_plain, most, int((~paired).sum()))
