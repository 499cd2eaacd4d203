"""Each way to sum, made ready to run: what is compiled and when, and what runs side by side."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from jaxpl._options import Options
from jaxpl.runtime._compile import call, compiled
from jaxpl.runtime._devices import default_device, device_list
from jaxpl.runtime._progress import Tally, progress_bar
from jaxpl.runtime._remembering import LatestSums
from jaxpl.runtime._threads import in_order
from jaxpl.sums._interface import Information, Kernel
from jaxpl.sums._node_pairs import derivatives

if TYPE_CHECKING:
    from jaxpl.sums._tiles import Pairs, TileSums

# One size for every model, so that the kernel is compiled once.
_NODE_PAIRS_PER_CALL = 1024
_LARGEST_REUSED_BLOCK = 31 * 2**20  # The rule stops at 32 MiB: see M_MMAP_THRESHOLD in mallopt(3).


@functools.cache
def _reuse_freed_memory() -> None:
    """glibc hands freed blocks back to the system, to be faulted in again, unless it has seen a larger one freed."""
    np.empty(_LARGEST_REUSED_BLOCK, np.uint8)


def _compiled_node_pairs() -> Future:
    return compiled(derivatives, (), (np.empty((7, _NODE_PAIRS_PER_CALL)),), quick=False)


def prepare_linear_fit(options: Options) -> None:
    """Much of it is work on the host's arrays. What row sums will need compiles while the formula is read."""
    _reuse_freed_memory()
    if options.compress:
        _compiled_node_pairs()


class Runtime:
    """For one model: its devices, its progress, and how many times it will be fitted."""

    def __init__(self, devices: object = None, tally: Tally | None = None, n_fits: int = 1) -> None:
        self.devices, self.tally, self._n_fits = device_list(devices), tally or Tally(), n_fits

    @property
    def platform(self) -> str:
        return (self.devices or [default_device()])[0].platform

    @functools.cached_property
    def _derivatives(self) -> Any:
        return _compiled_node_pairs().result()

    def node_pair_derivatives(self, arguments: Float[np.ndarray, "7 cells"]) -> Float[np.ndarray, "13 cells"]:
        count = arguments.shape[1]
        padded = np.empty((7, -(-count // _NODE_PAIRS_PER_CALL) * _NODE_PAIRS_PER_CALL))
        padded[:, :count], padded[:, count:] = arguments, arguments[:, :1]
        parts = [
            self._derivatives(padded[:, at : at + _NODE_PAIRS_PER_CALL]) for at in range(0, count, _NODE_PAIRS_PER_CALL)
        ]
        return np.hstack([np.asarray(part) for part in parts])[:, :count]

    def each_batch(self, function: Callable[[Any], Any], batches: Sequence[Any]) -> Iterable[Any]:
        """One sweep of row sums."""
        return self.tally.one_pass(in_order(function, batches), len(batches))

    def tile_sums(self, pairs: "Pairs", informations: Iterable[Information] = ()) -> "TileSums":
        """With `informations`, everything that a fit needs starts compiling, side by side."""
        from jaxpl.runtime._passes import tile_sums

        return tile_sums(pairs, informations, self.devices, self.tally, self._n_fits)

    def whole_total(self, data: Any, quick: bool, needed: Iterable[Kernel] = ()) -> Callable[..., Any]:
        """`total(kernel, *arguments)` for data that one call covers. The `needed` kernels start compiling."""
        example, data = np.zeros(data.structure.n_parameters), jax.device_put(data, default_device())
        for kernel in needed:
            compiled(kernel, (), (data, example), quick)

        def total(kernel: Kernel, *arguments: Any) -> Any:
            return call(compiled(kernel, (), (data, *arguments), quick).result(), data, *arguments)

        return functools.partial(LatestSums().or_new, total)


@contextmanager
def watched(title: str, options: Options) -> Iterator[Runtime]:
    """A runtime that shows its progress."""
    with progress_bar(title, options.progress) as tally:
        yield Runtime(options.devices, tally)
