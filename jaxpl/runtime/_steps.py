"""One program, run in two ways.

The method is written as kernels, which are pure JAX functions, joined by `repeat`, `branch` and the sum over
chunks. On its own that is one traceable program. Inside `stepping()` the same code runs from Python a kernel at a
time, so that each is compiled once for all models, progress is shown, and Ctrl-C works. Between kernels there must be
no arithmetic on JAX arrays, or each operation would be compiled apart.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp

from jaxpl._arrays import Truth, required_settings, transformable
from jaxpl.runtime._compile import Kernel, Signature, program, split_arguments
from jaxpl.runtime._devices import device_list, memory_explained
from jaxpl.runtime._progress import Tally
from jaxpl.runtime._threads import in_background

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")


class Driver(NamedTuple):
    device: Any  # Where kernels run now.
    devices: Sequence[Any]  # Chunks are shared among these.
    tally: Tally
    is_warming_up: bool = False


_DRIVER: ContextVar[Driver | None] = ContextVar("driver", default=None)
driver = _DRIVER.get


@contextmanager
def driven_by(chosen: Driver | None) -> Iterator[None]:
    token = _DRIVER.set(chosen)
    try:
        yield
    finally:
        _DRIVER.reset(token)


@contextmanager
def stepping(devices: object = None, tally: Tally | None = None) -> Iterator[Tally]:
    """Run kernels one at a time, in float64. The tally counts the passes."""
    listed = device_list(devices)
    local = next((device for device in listed if device.process_index == jax.process_index()), jax.local_devices()[0])
    tally = tally or Tally()
    with required_settings(), memory_explained(), driven_by(Driver(local, listed, tally)):
        yield tally


@contextmanager
def warm_up() -> Iterator[None]:
    """Go through some steps without running them, so that their kernels compile on other cores while more are traced.

    Kernels give only the shapes of their results, and every loop makes one turn.
    """
    current = driver()
    assert current is not None
    with driven_by(current._replace(is_warming_up=True)):
        yield


def kernel(function: Function, *, is_light: bool = False, updates_first: bool = False) -> Function:
    """A pure function of arrays. Any other argument, such as a model's structure, is fixed at compile time."""
    described = Kernel(function, is_light, updates_first)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        current = driver()
        if current is None:
            return function(*arguments)
        arrays, tree, leaves = split_arguments(arguments)
        with driven_by(None):  # A kernel that is traced inside this one is part of it.
            found = program(Signature(described, tree, leaves, current.device))
        if current.is_warming_up:
            if not found.is_compiled:
                in_background(found.compile)
            return found.outputs
        if len(current.devices) > 1:
            arrays = jax.device_put(arrays, current.device)
        return found.run(arrays)

    return cast(Function, run)


def light_kernel(function: Function) -> Function:
    """A kernel that runs once for a whole pass, and so is worth less compiling."""
    return kernel(function, is_light=True)


def program_of_kernels(*static_names: str) -> Callable[[Function], Function]:
    """A public function that is made of kernels. Unless it is stepped through, it is compiled whole."""

    def decorate(function: Function) -> Function:
        whole = transformable(jax.jit(function, static_argnames=static_names))

        @functools.wraps(function)
        def run(*arguments: Any, **keywords: Any) -> Any:
            return (whole if driver() is None else function)(*arguments, **keywords)

        return cast(Function, run)

    return decorate


def constant(tree: State) -> State:
    """Held fixed under differentiation. Nothing differentiates the steps."""
    return jax.lax.stop_gradient(tree) if driver() is None else tree


def placed(tree: State) -> State:
    """Arrays that many kernels will read, sent to the device once."""
    current = driver()
    return tree if current is None or current.is_warming_up else jax.device_put(tree, current.device)


def repeat(condition: Callable[[State], Truth], body: Callable[[State], State], state: State) -> State:
    current = driver()
    if current is None:
        return jax.lax.while_loop(condition, body, state)
    if current.is_warming_up:
        return body(state)
    while condition(state):
        state = body(state)
    return state


def fold(step: Callable[[State, Any], State], state: State, items: Sequence[Any]) -> State:
    """A loop over items of one shape, so that a traced program holds the step only once."""
    if driver() is not None:
        return functools.reduce(step, items, state)
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *items)
    return jax.lax.scan(lambda so_far, item: (step(so_far, item), None), state, stacked)[0]


def branch(condition: Truth, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    current = driver()
    if current is None:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if current.is_warming_up or condition else if_false()
