"""The options that estimators share, checked once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import jax

from jaxpl import _limits
from jaxpl._errors import InputError, check_choice


@dataclass(frozen=True)
class Options:
    information: str = "expected"
    pairs: str = "correlated"
    cluster_weighting: str = "pairs"
    relmat: Mapping[str, Any] | None = None
    precision: str = "float64"
    devices: Any = None
    compress: bool = True
    progress: bool | None = None
    max_pairs: float = _limits.DEFAULT_MAX_PAIRS
    max_evaluations: int = 200
    nodes: int | None = None

    def __post_init__(self) -> None:
        check_choice("information", self.information, ["expected", "observed"])
        check_choice("pairs", self.pairs, ["correlated", "all"])
        check_choice("cluster_weighting", self.cluster_weighting, ["pairs", "units"])
        check_choice("precision", self.precision, ["float64", "float32"])
        if self.relmat is not None and not isinstance(self.relmat, Mapping):
            raise InputError("relmat must be a dictionary from a grouping factor's name to its matrix.")
        if not isinstance(self.max_pairs, Real) or not self.max_pairs >= 1:
            raise InputError(f"max_pairs must be a positive number, not {self.max_pairs!r}.")
        if not isinstance(self.max_evaluations, Integral) or self.max_evaluations < 1:
            raise InputError(f"max_evaluations must be a positive whole number, not {self.max_evaluations!r}.")
        if self.nodes is not None and not (isinstance(self.nodes, Integral) and 4 <= self.nodes <= 512):
            raise InputError(f"nodes must be a whole number from 4 to 512, not {self.nodes!r}.")
        if self.pairs == "all" and self.cluster_weighting == "units":
            raise InputError("cluster_weighting='units' applies to pairs='correlated' only.")
        if self.pairs == "all" and self.precision == "float32":
            raise InputError("pairs='all' needs float64: the correlated pairs would vanish in float32's rounding.")

    def device_list(self) -> Sequence[Any] | None:
        """The devices to shard over, or None for JAX's default device."""
        if self.devices is None:
            return None
        available = jax.devices()
        if isinstance(self.devices, str) and self.devices == "all":
            return available
        if isinstance(self.devices, Integral) and 1 <= int(self.devices) <= len(available):
            return available[: int(self.devices)]
        if (
            isinstance(self.devices, list | tuple)
            and self.devices
            and all(isinstance(d, jax.Device) for d in self.devices)
        ):
            return self.devices
        raise InputError(
            f"devices must be 'all', a count from 1 to {len(available)} or a list of JAX devices, not {self.devices!r}."
        )
