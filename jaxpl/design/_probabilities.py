"""Pair probabilities: by a rule, from a few numbers per unit, or as the user knows them."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxpl._errors import DesignError, check_choice
from jaxpl.design._sample import SamplingStage
from jaxpl.design._sampling_stages import per_unit

JOINT_RULES = ("auto", "hajek", "independent")


def is_simple_random(stage: SamplingStage) -> bool:
    """Whether π is constant within every stratum of the stage."""
    return not per_unit(stage.cell, stage.weight)[1].any()


def dependence(stage: SamplingStage, joint: str) -> np.ndarray:
    """Per unit, the a for which two units of one stratum have probability π_j π_k (1 - a_j a_k)."""
    sampled, known = np.bincount(stage.cell), stage.weight > 0
    miss = 1 - 1 / np.maximum(stage.weight, 1)
    if joint == "auto" and is_simple_random(stage):
        numerator, denominator = np.sqrt(miss), np.sqrt(sampled[stage.cell] - 1 + miss)
    else:
        # A unit of weight 0 was sampled, but its probability is lost: it counts as an average one.
        mean_miss = np.bincount(stage.cell, miss) / np.maximum(np.bincount(stage.cell, known), 1)
        numerator, denominator = miss, np.sqrt(mean_miss * sampled)[stage.cell]
    # A stratum's only unit has no other to depend on.
    usable = (denominator > 0) & (sampled > 1)[stage.cell]
    return np.divide(numerator, denominator, out=np.zeros(len(miss)), where=usable)


def checked_joint(joint: Any, n_rows: int) -> Any:
    if isinstance(joint, str):
        check_choice("joint", joint, JOINT_RULES)
    if isinstance(joint, str) or callable(joint):
        return joint
    try:
        matrix = sparse.csr_array(joint, copy=True) if sparse.issparse(joint) else np.array(joint, float)
    except (TypeError, ValueError) as error:
        raise DesignError(f"joint must be a name, a numeric matrix or a function: {error}") from None
    if matrix.shape != (n_rows, n_rows):
        raise DesignError(
            f"joint must have a row and a column for each of the {n_rows:,} rows of the data, "
            f"but its shape is {matrix.shape}."
        )
    return matrix


def known_weights(joint: Any, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """1/π_jk for the listed pairs of row positions, checked."""
    forward, backward = (
        np.asarray(joint(*order) if callable(joint) else joint[order], float)
        for order in ((first, second), (second, first))
    )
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
