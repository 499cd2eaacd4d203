"""Drive sums over pairs from the host: in slices, on every core or device, and interruptibly."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpl.core._arrays import Array
from jaxpl.core._compile import compiled, in_background, n_workers, run, to_host
from jaxpl.core._kernels import psu_scores, variance_gradient
from jaxpl.core._objective import Objective, Total, search
from jaxpl.core._optimiser import Evaluation, Metric, Search, Settings, advance, begin
from jaxpl.core._pairs import Kernel, Pairs

_AXIS = "tiles"
_SHARDED = PartitionSpec(None, _AXIS)
# A slice is the work between two chances to show progress or notice Ctrl-C.
_CHUNKS_PER_SLICE = 128
# Below this many Gaussian cells a pass is over before optimising its code would pay.
QUICK_CELLS = 2**18
_FEW_SCORES = 2**17


def range_total(static: tuple[Kernel, Mesh | None], pairs: Pairs, start: Array, stop: Array, *args: Any) -> Any:
    """A kernel's sum over a range of chunks. On a mesh each device takes a share of every chunk's tiles."""
    kernel, mesh = static
    if mesh is None:
        return pairs.partial_total(kernel, start, stop, *args)

    def share(tiles: Any, rest: Pairs, *others: Any) -> Any:
        return jax.lax.psum(replace(rest, tiles=tiles).partial_total(kernel, *others), _AXIS)

    whole = PartitionSpec()
    specs = (_SHARDED, *[whole] * (3 + len(args)))
    sharded = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return sharded(pairs.tiles, replace(pairs, tiles=None), start, stop, *args)  # type: ignore[arg-type]


def _place(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    def place(array: Array) -> Array:
        array = np.asarray(array)
        return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)

    return jax.tree.map(place, tree)


def in_order(function: Callable[..., Any], tasks: Sequence[Any], threaded: bool) -> Iterator[Any]:
    """Map over tasks with a few in flight, so that memory stays bounded and an interrupt is prompt."""
    if not threaded or len(tasks) == 1:
        yield from map(function, tasks)
        return
    pending: list[Future] = []
    try:
        for task in tasks:
            pending.append(in_background("work", function, task))
            if len(pending) > n_workers():
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        for future in pending:
            future.cancel()


class PairRunner:
    """`total(kernel, *args)` for pair arrays that are sent to the devices once."""

    def __init__(
        self,
        pairs: Pairs,
        devices: Sequence[Any] | None = None,
        report: Callable[[int, int], None] | None = None,
        threaded: bool = True,
    ) -> None:
        self.passes, self._report = 0, report
        self._latest: dict[Kernel, tuple[tuple, Any]] = {}
        self._n_chunks = int(np.count_nonzero(pairs.tiles.left[:, 0] < len(pairs.blocks) - 1))
        self._quick = pairs.work <= QUICK_CELLS
        self._mesh = None if devices is None else Mesh(np.array(devices), (_AXIS,))
        # XLA barely threads a cache-sized chunk, but runs whole slices side by side.
        self._threaded = threaded and self._mesh is None and jax.default_backend() == "cpu"
        # Scores by PSU then cost no more than their sum, so one kernel and one pass can serve for both.
        model, n_scores = pairs.model, pairs.model.n_psus * pairs.structure.n_parameters
        self._sums_scores = self._mesh is None and not model.mixes_psus and n_scores <= _FEW_SCORES
        if self._mesh is None:
            self._pairs = jax.device_put(pairs)
        else:
            whole = _place(replace(pairs, tiles=None), self._mesh, PartitionSpec())  # type: ignore[arg-type]
            self._pairs = replace(whole, tiles=_place(pairs.tiles, self._mesh, _SHARDED))

    def _arguments(self, start: int, stop: int, args: tuple) -> tuple:
        small = np.int32(start), np.int32(stop), *args
        return self._pairs, *(small if self._mesh is None else _place(small, self._mesh, PartitionSpec()))

    def prepare(self, kernel: Kernel, *args: Any) -> Future:
        """Start compiling a kernel that will be needed."""
        kernel = psu_scores if kernel is variance_gradient and self._sums_scores else kernel
        return compiled(range_total, (kernel, self._mesh), self._arguments(0, 0, args), self._quick)

    def __call__(self, kernel: Kernel, *args: Any) -> Any:
        """The sum, without a new pass if this kernel's last one had the same arguments."""
        if kernel is variance_gradient and self._sums_scores:
            loglik, scores = self(psu_scores, *args)
            return loglik, scores[:, self._pairs.structure.n_fixed :].sum(0)
        known, sums = self._latest.get(kernel, (None, None))
        if known is None or not all(np.allclose(*both, rtol=1e-15, atol=0) for both in zip(known, args, strict=True)):
            sums = self._sum(kernel, args)
            self._latest[kernel] = args, sums
        return sums

    def _sum(self, kernel: Kernel, args: tuple) -> Any:
        self.passes += 1
        function, workers = self.prepare(kernel, *args).result(), n_workers() if self._threaded else 1
        n_slices = min(-(-self._n_chunks // (_CHUNKS_PER_SLICE * workers)) * workers, self._n_chunks)
        edges = np.linspace(0, self._n_chunks, n_slices + 1).astype(int)

        def one_slice(index: int) -> Any:
            return to_host(function(*self._arguments(edges[index], edges[index + 1], args)))

        sums = None
        for done, part in enumerate(in_order(one_slice, range(n_slices), self._threaded), 1):
            sums = part if sums is None else jax.tree.map(np.add, sums, part)
            if self._report:
                self._report(done, n_slices)
        return sums


def _whole_total(kernel: Kernel, data: Any, *args: Any) -> Any:
    return data.total(kernel, *args)


class SmallRunner:
    """`total(kernel, *args)` for data that one call covers: cluster statistics or compressed pairs."""

    def __init__(self, data: Any) -> None:
        self._data = jax.device_put(data)

    def prepare(self, kernel: Kernel, *args: Any) -> Future:
        return compiled(_whole_total, kernel, (self._data, *args), quick=True)

    def __call__(self, kernel: Kernel, *args: Any) -> Any:
        return to_host(self.prepare(kernel, *args).result()(self._data, *args))


def prepare_search(objective: Objective) -> None:
    """Start compiling the optimiser's step."""
    point, one = np.zeros(len(objective.cone.basis)), np.float64(1)
    first = Evaluation(point, one, point, np.zeros(objective.structure.n_parameters), one, one)
    args = begin(first), first, Metric(point, np.diag(point), one), Settings()
    compiled(advance, objective.cone, args, quick=True)


def watch_search(
    objective: Objective, total: Total, start: Array, settings: Settings
) -> tuple[Search, list[Evaluation]]:
    """Minimise with the loop on the host. Also returns every accepted point."""
    path: list[Evaluation] = []

    def step(*args: Any) -> Search:
        state = run(advance, *args)
        if state.iterations == len(path):
            path.append(state.best)
        return state

    def while_loop(condition: Callable[[Search], bool], body: Callable[[Search], Search], state: Search) -> Search:
        while condition(state):
            state = body(state)
        return state

    with np.errstate(all="ignore"):  # A trial that overflows is rejected, not reported.
        return search(objective, total, start, settings, step=step, while_loop=while_loop), path
