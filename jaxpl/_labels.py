"""The value labels of a Stata or SPSS file, which travel with its frame."""

import functools
import json
from collections.abc import Hashable, Mapping

import pandas as pd

Labels = dict[float | str, str]  # From code to label.

# Kept as JSON text: pandas copies `attrs` deeply at every step, and writes them to Parquet files.
_KEY = "jaxpl_value_labels"


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> dict[Hashable, Labels]:
    return {name: dict(pairs) for name, pairs in json.loads(text).items()}


def value_labels(frame: pd.DataFrame) -> Mapping[Hashable, Labels]:
    return stored_labels(frame.attrs)


def stored_labels(attributes: Mapping[str, str]) -> Mapping[Hashable, Labels]:
    """From a frame's `attrs`, as pandas wrote them to a file."""
    return _parsed(attributes.get(_KEY, "{}"))


def attach_labels(frame: pd.DataFrame, labels: Mapping[Hashable, Labels]) -> None:
    kept = {name: list(codes.items()) for name, codes in labels.items() if codes and name in frame.columns}
    if kept:
        frame.attrs[_KEY] = json.dumps(kept)
