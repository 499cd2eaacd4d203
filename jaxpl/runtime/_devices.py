"""Which devices do the work."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax

from jaxpl._errors import InputError, option


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def device_list(devices: object) -> Sequence[Any]:
    """The devices to share the pairs among."""
    if devices is None:
        return [default_device()]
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
