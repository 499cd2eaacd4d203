"""Which devices do the work, and how much each can take."""

import functools
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpl import _tuning
from jaxpl._arrays import round_up
from jaxpl._errors import InputError, LimitError, option
from jaxpl.runtime._threads import n_cores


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


class Budget(NamedTuple):
    """How much to ask of a device at a time."""

    scale: int  # Its chunks may be so many times a CPU's, which stay in cache.
    bytes_per_chunk: int  # For the largest array of a kernel.
    bytes_kept: int  # Of chunks, between passes.
    in_flight: int  # Chunks that are worked on at once.

    def scaled(self, usual: int, whole: float) -> int:
        """A chunk's size on this device, from a CPU's. It grows only as far as the `whole` problem fills it."""
        return usual * min(self.scale, round_up(math.ceil(whole / usual), 1))


@functools.cache
def budget_of(device: Any) -> Budget:
    if device.platform == "cpu":
        return Budget(1, _tuning.BYTES_PER_CHUNK, _tuning.BYTES_KEPT, 2 * n_cores())
    memory = (device.memory_stats() or {}).get("bytes_limit", _tuning.MEMORY_IF_UNKNOWN)
    return Budget(_tuning.ACCELERATOR_SCALE, memory // 16, memory // 4, _tuning.ACCELERATOR_IN_FLIGHT)


def check_same_on_hosts(devices: object, arrays: Iterable[np.ndarray], description: str) -> None:
    """Each host sums its own share of the chunks, so with different data the total would mean nothing."""
    if all(device.process_index == jax.process_index() for device in device_list(devices)):
        return
    checksum = zlib.crc32(description.encode())
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    by_host = np.ravel(multihost_utils.process_allgather(np.uint32(checksum)))
    if len(others := np.flatnonzero(by_host != by_host[0])):
        raise InputError(
            f"Host {others[0]} was given other data, or another model, than host 0. Every host needs all the rows, in "
            "the same order: jaxpl shares out the work itself."
        )


@contextmanager
def memory_explained() -> Iterator[None]:
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        is_on_host = isinstance(error, MemoryError)
        if not is_on_host and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise LimitError(
            f"The fit needs more memory than the {'host' if is_on_host else 'device'} has. That follows the rows times "
            "the columns of the model, so fit fewer countries or domains at a time, or use fewer columns. "
            f"({str(error).strip().partition(chr(10))[0] or 'No more could be allocated.'})"
        ) from error
