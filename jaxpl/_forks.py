"""JAX's threads do not survive a fork, and a child that waits for them hangs."""

import os
import sys

from jaxpl._errors import InputError

_is_forked = False


def _note_fork() -> None:
    global _is_forked
    # JAX has no public way to ask whether it has started.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _is_forked = bool(getattr(bridge, "_backends", bridge))


def check_not_forked() -> None:
    if _is_forked:
        raise InputError(
            "This process was forked after JAX had started, and JAX cannot run in it. Start workers with "
            "multiprocessing.get_context('spawn')."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
