"""Which devices do the work, and how arrays get there."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpl._arrays import Array
from jaxpl._errors import InputError, option

AXIS = "tiles"
SHARDED = PartitionSpec(None, AXIS)

Tree = TypeVar("Tree")


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def device_list(devices: object) -> Sequence[Any] | None:
    """The devices to share the pairs among, or None for JAX's default device."""
    if devices is None:
        return None
    available = jax.devices(default_device().platform)
    if isinstance(devices, str) and devices == "all":
        return available
    if isinstance(devices, Integral) and 1 <= int(devices) <= len(available):
        return available[: int(devices)]
    if isinstance(devices, list | tuple) and devices and all(isinstance(device, jax.Device) for device in devices):
        return devices
    raise InputError(
        f"{option('devices')} must be 'all', a count from 1 to {len(available)} or a list of JAX devices, "
        f"not {devices!r}."
    )


def on_mesh(tree: Tree, mesh: Mesh, spec: PartitionSpec) -> Tree:
    """Each host gives its own devices their share."""

    def place(array: Array) -> Array:
        if isinstance(array, jax.Array):
            return array
        return jax.make_array_from_callback(np.shape(array), NamedSharding(mesh, spec), np.asarray(array).__getitem__)

    return jax.tree.map(place, tree)
