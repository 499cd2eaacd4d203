"""Spare a pass whose result is already known."""

from typing import Any

import jax
import numpy as np

from jaxpl.sums._interface import Kernel, Total


def remembering(total: Total) -> Total:
    """Without a new pass if a kernel's last one had the same arguments."""
    latest: dict[Kernel, tuple[list[np.ndarray], Any]] = {}

    def remembered(kernel: Kernel, *arguments: Any) -> Any:
        leaves, (known, sums) = jax.tree.leaves(arguments), latest.get(kernel, (None, None))
        if known is None or not all(
            a is b or (abs(a - b) <= 1e-15 * abs(b)).all() for a, b in zip(known, leaves, strict=True)
        ):
            latest[kernel] = leaves, (sums := total(kernel, *arguments))
        return sums

    return remembered
