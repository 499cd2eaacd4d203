"""Spare a pass whose result is already known."""

from typing import Any

import jax
import numpy as np

from jaxpl.sums._interface import Kernel, Total


class LatestSums:
    """Each kernel's last result. It keeps no `total`, because a cycle with its owner would keep their arrays too."""

    def __init__(self) -> None:
        self._latest: dict[Kernel, tuple[list[np.ndarray], Any]] = {}

    def or_new(self, total: Total, kernel: Kernel, *arguments: Any) -> Any:
        """Without a new pass if the kernel's last one had the same arguments."""
        leaves, (known, sums) = jax.tree.leaves(arguments), self._latest.get(kernel, (None, None))
        if known is None or not all(
            a is b or (abs(a - b) <= 1e-15 * abs(b)).all() for a, b in zip(known, leaves, strict=True)
        ):
            self._latest[kernel] = leaves, (sums := total(kernel, *arguments))
        return sums
