"""Pair probabilities, as a few numbers per row."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxpl._codes import is_nested
from jaxpl._errors import DesignError
from jaxpl.core._pairs import Stage
from jaxpl.design._stages import SamplingStage, per_unit

KnownJoint = Callable[[np.ndarray, np.ndarray], np.ndarray]


def is_simple_random(stage: SamplingStage) -> bool:
    """Whether π is constant within every stratum of the stage."""
    return not per_unit(stage.cell, stage.weight)[1].any()


def dependence(stage: SamplingStage, joint: str) -> np.ndarray:
    """Per unit, the a for which two units of one stratum have probability π_j π_k (1 - a_j a_k)."""
    sampled, known = np.bincount(stage.cell), stage.weight > 0
    miss = 1 - 1 / np.maximum(stage.weight, 1)
    # A unit of weight 0 was sampled, but its probability is lost: it counts as an average one.
    mean_miss = np.bincount(stage.cell, miss) / np.maximum(np.bincount(stage.cell, known), 1)
    if joint == "auto" and is_simple_random(stage):
        numerator, denominator = np.sqrt(miss), np.sqrt(sampled[stage.cell] - 1 + miss)
    else:
        numerator, denominator = miss, np.sqrt(mean_miss * sampled)[stage.cell]
    return np.divide(numerator, denominator, out=np.zeros(len(miss)), where=denominator > 0)


def stage_factors(
    stages: Sequence[SamplingStage], joint: str, rows: np.ndarray, clusters: Sequence[np.ndarray]
) -> tuple[np.ndarray, tuple[Stage, ...]]:
    """Row weights and stage corrections for pairs that lie within a level of one of `clusters`.

    Whatever holds for every such pair is settled here, so that the kernels need not test it.
    """
    weight, corrections = np.ones(len(rows)), []
    for stage in stages:
        unit = stage.unit[rows]
        if all(is_nested(cluster, unit) for cluster in clusters):
            weight *= np.sqrt(stage.weight)[unit]
            continue
        weight *= stage.weight[unit]
        correction = Stage()
        if len(stage.weight) < len(stage.unit):
            correction = correction._replace(unit=unit, probability=1 / stage.weight[unit])
        if joint != "independent":
            cell = stage.cell[unit]
            shared = all(is_nested(cluster, cell) for cluster in clusters)
            correction = correction._replace(cell=None if shared else cell, dependence=dependence(stage, joint)[unit])
        if any(part is not None for part in correction):
            corrections.append(correction)
    return weight, tuple(corrections)


class _MatrixLookup:
    def __init__(self, matrix: Any, n_rows: int) -> None:
        try:
            self.matrix = sparse.csr_array(matrix, copy=True) if sparse.issparse(matrix) else np.array(matrix, float)
        except (TypeError, ValueError) as error:
            raise DesignError(f"joint must be a name, a numeric matrix or a function: {error}") from None
        if self.matrix.shape != (n_rows, n_rows):
            raise DesignError(
                f"joint must have a row and a column for each of the {n_rows:,} rows of the data, "
                f"but its shape is {self.matrix.shape}."
            )

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.matrix[first, second]


def known_joint(joint: Any, n_rows: int) -> KnownJoint:
    return joint if callable(joint) else _MatrixLookup(joint, n_rows)


def known_weights(joint: KnownJoint, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """1/π_jk for the listed pairs of row positions, checked."""
    forward, backward = (np.asarray(joint(*order), float) for order in ((first, second), (second, first)))
    if forward.shape != first.shape:
        raise DesignError(f"joint must return one probability per pair: {first.shape}, not {forward.shape}.")
    for bad, problem in (
        (~((forward > 0) & (forward <= 1 + 1e-9)), "must be above 0 and at most 1"),
        (~np.isclose(forward, backward, rtol=1e-8, atol=0), "must be symmetric"),
    ):
        if bad.any():
            at = int(np.argmax(bad))
            raise DesignError(
                f"Pair probabilities in joint {problem}, but the rows at positions {first[at]} and {second[at]} "
                f"have {forward[at]:g} ({backward[at]:g} the other way round)."
            )
    return 1 / forward
