"""A user's function as it is at one moment.

Compiled code is kept by what it was compiled from. A Python function is no safe key for that, since it may read a value
that changes. So a fit traces the function once, runs that trace from then on, and knows it by its code.
"""

import hashlib
import operator
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxpl._arrays import in_float64


class Snapshot:
    """Of a function of scalars, with arguments like the examples. `adapted` is how to call it, if not as it is."""

    @in_float64
    def __init__(self, function: Callable, arguments: tuple, keywords: dict, adapted: Callable | None = None) -> None:
        self._function = function
        leaves, tree = jax.tree.flatten((arguments, keywords))
        examples = [np.float64(0)] * len(leaves)

        def of_leaves(*given: Any) -> Any:
            positional, named = jax.tree.unflatten(tree, given)
            return jnp.asarray((adapted or function)(*positional, **named), float)

        traced = jax.make_jaxpr(of_leaves)(*examples)
        self._run = jaxpr_as_fun(traced)
        try:  # With the derivative, which may have a rule of its own.
            code = jax.jit(lambda given: jax.jvp(self._run, given, given)).lower(examples).as_text().encode()
        except Exception:  # It has none in some argument, so this trace is shared with no other.
            code = uuid.uuid4().bytes
        self._key = hashlib.sha256(
            b"".join([code, *(np.asarray(constant).tobytes() for constant in traced.consts)])
        ).digest()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        return self._run(*(jnp.asarray(leaf, np.float64) for leaf in leaves))[0].astype(jnp.result_type(float, *leaves))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        """It is stored as the function itself."""
        return operator.getitem, ((self._function,), 0)


def snapshot(function: Any, arguments: tuple, names: Iterable[str] = (), adapted: Callable | None = None) -> Any:
    return (
        function
        if function is None or isinstance(function, Snapshot)
        else Snapshot(function, arguments, dict.fromkeys(names, 0), adapted)
    )
