"""What an expression is evaluated in."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl._labels import Labels


class Codebook(NamedTuple):
    """What is known about the columns beyond the rows in hand."""

    labels: Mapping[Hashable, Labels]
    # Every level of a column. None for new data, which need not have the levels that an expression names.
    levels: Callable[[Hashable], list[object]] | None = None


class UnknownRows(Exception):
    """A transform that needs every row met some whose value is unknown. The caller drops them and tries again."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


class Scope(NamedTuple):
    columns: Mapping[str, pd.Series]  # Each an `operand`, on `index`.
    index: pd.RangeIndex
    names: Mapping[str, Any]
    codebook: Codebook
    weights: np.ndarray | None = None  # The design's, while learning.
