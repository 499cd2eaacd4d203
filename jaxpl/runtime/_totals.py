"""Sums over chunks of a fixed shape: a scan when traced, and otherwise shared among cores, devices and hosts."""

import functools
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxpl._arrays import RowCodes, Values, pytree, static, take
from jaxpl.runtime._devices import budget_of
from jaxpl.runtime._steps import Driver, driven_by, driver, kernel, placed
from jaxpl.runtime._threads import in_order


@pytree
class ByGroup:
    """A chunk's result that is to be summed within groups: `values[i]` goes to `groups[i]`."""

    groups: RowCodes
    values: Values
    n_groups: int = static()


class Chunks:
    """Chunk i is `make(shared, parts[i])`. A driver keeps them between passes, within their `share` of its budget."""

    def __init__(self, make: Callable[[Any, Any], Any], shared: Any, parts: Any, share: float = 1) -> None:
        self.make = make
        self.shared = shared
        self.parts = parts
        self.share = share
        self._kept: dict[int, Any] = {}
        self._bytes_on: Counter[Any] = Counter()
        self._shared_on: dict[Any, Any] = {}
        # Under a transformation a lone chunk is made here, and not again in each pass of each loop.
        self.lone = self._lone() if driver() is None and len(self) == 1 else None

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.parts)[0])

    def one(self, index: Any) -> Any:
        return self.make(self.shared, take(self.parts, index))

    def part(self, index: int) -> Any:
        return jax.tree_util.tree_map(lambda leaf: leaf[index], self.parts)

    def _lone(self) -> Any:
        return self.make(self.shared, self.part(0))

    def _new(self, index: int, device: Any) -> Any:
        if device not in self._shared_on:
            self._shared_on[device] = placed(self.shared)
        return self.make(self._shared_on[device], self.part(index))

    def made(self, index: int, device: Any) -> Any:
        if index in self._kept:
            return self._kept[index]
        chunk = self._new(index, device)
        if self._bytes_on[device] < self.share * budget_of(device).bytes_kept:
            self._bytes_on[device] += sum(leaf.nbytes for leaf in jax.tree.leaves(chunk))
            self._kept[index] = chunk
        return chunk


class MappedChunks(Chunks):
    """A function of each of some other chunks."""

    def __init__(self, function: Callable[[Any], Any], source: Chunks) -> None:
        self._function = function
        self._source = source
        super().__init__(lambda shared, part: function(source.make(shared, part)), source.shared, source.parts)

    def _lone(self) -> Any:
        return self._function(self._source.lone)

    def _new(self, index: int, device: Any) -> Any:
        return self._function(self._source.made(index, device))


def _is_grouped(result: object) -> bool:
    return isinstance(result, ByGroup)


def _zeros(results: Any) -> Any:
    def zeros(result: Any) -> np.ndarray:
        if _is_grouped(result):
            return np.zeros((result.n_groups, *result.values.shape[result.groups.ndim :]))
        return np.zeros(result.shape)

    return jax.tree.map(zeros, results, is_leaf=_is_grouped)


@functools.partial(kernel, updates_first=True)
def _add(sums: Any, results: Any) -> Any:
    def add(result: Any, so_far: Values) -> Values:
        if _is_grouped(result):
            return jnp.asarray(so_far).at[result.groups].add(result.values.astype(float))
        return so_far + result.astype(float)

    return jax.tree.map(add, results, sums, is_leaf=_is_grouped)


def _scanned(function: Callable[[Any], Any], chunks: Chunks, sums: Any) -> Any:
    if chunks.lone is not None:
        result = function(chunks.lone)
        return _add(_zeros(result) if sums is None else sums, result)

    @jax.jit
    def of_part(part: Any) -> Any:
        return function(chunks.make(chunks.shared, part))

    @jax.checkpoint  # Differentiating the sum then keeps no chunk's tape.
    def add(sums: Any, part: Any) -> tuple[Any, None]:
        return _add(sums, of_part(part)), None

    if sums is None:
        part = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), chunks.parts)
        sums = jax.tree.map(lambda zeros: jax.numpy.zeros(zeros.shape), _zeros(of_part.eval_shape(part)))
    return jax.lax.scan(add, sums, chunks.parts)[0]


def _stepped(function: Callable[[Any], Any], chunks: Chunks, sums: Any, current: Driver) -> Any:
    def device_of(index: int) -> Any:
        return current.devices[index % len(current.devices)]

    def on(device: Any, index: int) -> Any:
        with driven_by(current._replace(device=device)):
            result = function(chunks.made(index, device))
        return jax.block_until_ready(result)  # So only the chunks in flight hold memory.

    host = current.device.process_index
    indices = [index for index in range(len(chunks)) if device_of(index).process_index == host]
    in_flight = sum(budget_of(device).in_flight for device in set(map(device_of, indices)))
    results = in_order(lambda index: on(device_of(index), index), indices, in_flight)
    for result in current.tally.one_pass(results, len(indices)):
        sums = _add(_zeros(result) if sums is None else sums, result)
    return _zeros(on(current.device, 0)) if sums is None else sums


def total(function: Callable[[Any], Any], chunks: Chunks, start: Any = None) -> Any:
    """`start` + Σ function(chunk), in float64. A driver uses `start` up."""
    current = driver()
    if current is None:
        return _scanned(function, chunks, start)
    if current.is_warming_up:
        result = function(chunks.make(chunks.shared, chunks.part(0)))
        return _add(_zeros(result) if start is None else start, result)
    host = current.device.process_index
    if all(device.process_index == host for device in current.devices):
        return _stepped(function, chunks, start, current)
    local = _stepped(function, chunks, start if host == current.devices[0].process_index else None, current)
    return jax.tree.map(lambda by_host: by_host.sum(0), multihost_utils.process_allgather(local))
