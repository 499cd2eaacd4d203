"""Groupings of rows as integer codes 0, 1, 2, ..."""

import functools
from collections.abc import Sequence
from typing import TypeVar

import numpy as np


def n_levels(codes: np.ndarray) -> int:
    return int(codes.max(initial=-1)) + 1


def compact(keys: np.ndarray) -> np.ndarray:
    """Renumber integer keys from 0, keeping their order."""
    if len(keys) and (keys[1:] >= keys[:-1]).all():  # Survey files are usually sorted already.
        codes = np.zeros(len(keys), np.int32)
        np.cumsum(keys[1:] != keys[:-1], out=codes[1:])
        return codes
    if len(keys) and keys.min() >= 0 and keys.max() < 4 * len(keys):
        seen = np.zeros(int(keys.max()) + 1, bool)
        seen[keys] = True
        return (np.cumsum(seen, dtype=np.int32) - 1)[keys]
    return np.unique(keys, return_inverse=True)[1].astype(np.int32)


def combine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Codes for the combinations that occur."""
    return compact(first.astype(np.int64) * n_levels(second) + second)


def combine_known(labels: Sequence[np.ndarray]) -> np.ndarray:
    """`combine` for several factors' codes, with -1 wherever one of them has it."""
    is_known = np.min(labels, 0) >= 0
    codes = np.full(len(is_known), -1, np.int32)
    codes[is_known] = functools.reduce(combine, [factor[is_known] for factor in labels])
    return codes


def per_level(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each level, the value in one of its rows."""
    chosen = np.zeros((n_levels(codes), *values.shape[1:]), values.dtype)
    chosen[codes.astype(np.intp)] = values  # Twice as fast as with 32-bit codes.
    return chosen


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    return bool((per_level(inner, outer)[inner] == outer).all())


def count_pairs(codes: np.ndarray) -> int:
    sizes = np.bincount(codes)
    return int((sizes * (sizes - 1) // 2).sum())


Item = TypeVar("Item")


def signs(count: int) -> np.ndarray:
    """With which each of those enters, by inclusion and exclusion."""
    return np.array([1 if place.bit_count() % 2 else -1 for place in range(1, count + 1)])


def of_factors(by_partition: Sequence[Item]) -> list[Item]:
    """Of those, a, b, c and so on, without their cells."""
    return [item for place, item in enumerate(by_partition, 1) if place.bit_count() == 1]
