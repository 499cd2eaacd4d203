"""One program, run in two ways.

The method is written as kernels, which are pure JAX functions, joined by `repeat`, `either` and the sum over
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

from jaxpl._arrays import Truth, own_settings
from jaxpl._forks import check_not_forked
from jaxpl.runtime._compile import Effort, Kernel, Signature, program, save_compiled, split
from jaxpl.runtime._devices import device_list
from jaxpl.runtime._progress import Tally
from jaxpl.runtime._threads import Jobs

Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")


class Driver(NamedTuple):
    device: Any  # Where kernels run now.
    devices: Sequence[Any]  # Chunks are shared among these.
    tally: Tally
    compiling: Jobs | None = None  # Only in a rehearsal.
    has_few_chunks: bool = False  # Only within a sum.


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
    check_not_forked()
    listed = device_list(devices)
    own = next((device for device in listed if device.process_index == jax.process_index()), jax.local_devices()[0])
    tally = tally or Tally()
    with own_settings(), driven_by(Driver(own, listed, tally)):
        yield tally


@contextmanager
def rehearsal(jobs: Jobs | None = None) -> Iterator[None]:
    """Go through some steps without running them, so that their kernels compile while the next ones are traced.

    Kernels give only the shapes of their results, and every loop makes one turn. Its end waits for the compiling,
    unless that is left to other `jobs`.
    """
    current = _DRIVER.get()
    assert current is not None
    with Jobs() as own, driven_by(current._replace(compiling=jobs or own)):
        yield
        if jobs is None and not own.are_done:  # By the first thread with nothing left to compile.
            own.start(save_compiled)


def as_kernel(function: Function, *, effort: Effort = "usual", updates_first: bool = False) -> Function:
    described = Kernel(function, effort, updates_first)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        current = _DRIVER.get()
        if current is None:
            return function(*arguments)
        arrays, tree, leaves = split(arguments)
        with driven_by(None):  # A kernel that is traced inside this one is part of it.
            found = program(Signature(described, tree, leaves, current.device))
        if current.compiling is not None:
            if not found.is_compiled:
                current.compiling.start(found.compile)
            return found.outputs
        if len(current.devices) > 1:
            arrays = jax.device_put(arrays, current.device)
        return found.run(arrays)

    return cast(Function, run)


def kernel(function: Function) -> Function:
    """A pure function of arrays. Any other argument, such as a model's structure, is fixed at compile time."""
    return as_kernel(function)


def light_kernel(function: Function) -> Function:
    """A kernel that runs once for a whole pass, and so is worth less compiling."""
    return as_kernel(function, effort="least")


def hot_kernel(function: Function) -> Function:
    """A kernel in which passes over many pairs spend their time, and which is worth more compiling."""
    return as_kernel(function, effort="most")


def product_kernel(function: Function) -> Function:
    """A kernel whose time goes to a library's matrix products. Over a few chunks it is a light one."""
    usual = kernel(function)
    light = light_kernel(function)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        current = _DRIVER.get()
        return (light if current is not None and current.has_few_chunks else usual)(*arguments)

    return cast(Function, run)


def adding_kernel(function: Function) -> Function:
    """A hot kernel that adds to its first argument in place, since fresh memory is dear. A driver uses that up."""
    return as_kernel(function, effort="most", updates_first=True)


def placed(tree: State) -> State:
    """Arrays that many kernels will read, sent to the device once."""
    current = _DRIVER.get()
    return tree if current is None or current.compiling is not None else jax.device_put(tree, current.device)


def repeat(condition: Callable[[State], Truth], body: Callable[[State], State], state: State) -> State:
    current = _DRIVER.get()
    if current is None:
        return jax.lax.while_loop(condition, body, state)
    if current.compiling is not None:
        return body(state)
    while condition(state):
        state = body(state)
    return state


def either(condition: Truth, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    current = _DRIVER.get()
    if current is None:
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if current.compiling is not None or condition else if_false()
