"""Many fits of one shape under `vmap`, in batches of bounded size."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxpl.core._arrays import Array
from jaxpl.core._compile import run
from jaxpl.core._objective import Objective, search
from jaxpl.core._optimiser import Settings
from jaxpl.core._runner import QUICK_CELLS, in_order

_WORK_PER_BATCH = {"cpu": 2**16}
_WORK_PER_ACCELERATOR_BATCH = 2**24
_LARGEST_BATCH = 64


def fit_stacked(static: tuple[Objective, Any, tuple], leaves: list[Array], starts: Array, settings: Settings) -> Any:
    """Each problem's parameters and status. A leaf whose axis is None is common to all problems."""
    objective, tree, axes = static

    def fit_one(own: list[Array], start: Array) -> tuple[Array, Array]:
        found = search(objective, jax.tree.unflatten(tree, own).total, start, settings)
        return found.best.parameters, found.status

    return jax.vmap(fit_one, (list(axes), 0))(leaves, starts)


def batch_size(work: int) -> int:
    budget = _WORK_PER_BATCH.get(jax.default_backend(), _WORK_PER_ACCELERATOR_BATCH)
    return min(1 << max((budget // work).bit_length() - 1, 0), _LARGEST_BATCH)


def fit_batch(
    objective: Objective, problems: Sequence[Any], starts: Sequence[Array], settings: Settings, quick: bool
) -> tuple[Array, Array]:
    """Fit up to `batch_size` problems at once. Arrays that all of them share are not copied."""
    count, size = len(problems), batch_size(problems[0].work)
    order = [*range(count), *[count - 1] * (size - count)]
    columns = list(zip(*(jax.tree.leaves(problems[i]) for i in order), strict=True))
    axes = tuple(None if all(leaf is column[0] for leaf in column) else 0 for column in columns)
    leaves = [column[0] if axis is None else np.stack(column) for column, axis in zip(columns, axes, strict=True)]
    static = objective, jax.tree.structure(problems[0]), axes
    parameters, status = run(fit_stacked, static, leaves, np.stack([starts[i] for i in order]), settings, quick=quick)
    return parameters[:count], status[:count]


def refit(
    objective: Objective,
    problems_at: Callable[[Sequence[int]], list[Any]],
    count: int,
    work: int,
    start: Array,
    settings: Settings,
) -> Iterator[tuple[Array, Array]]:
    """Fit `count` variants of one problem from a common start, yielding each batch's results in order."""
    size = batch_size(work)

    def one_batch(first: int) -> tuple[Array, Array]:
        # A short last batch repeats its last index, so that the same arrays vary as in the others.
        problems = problems_at(np.minimum(np.arange(first, first + size), count - 1).tolist())
        results = fit_batch(objective, problems, [start] * size, settings, count * work <= 4 * QUICK_CELLS)
        return jax.tree.map(lambda part: part[: count - first], results)

    return in_order(one_batch, range(0, count, size), jax.default_backend() == "cpu")
