"""Compiled code on disk, so that a new process need neither trace nor compile what an earlier one did.

JAX's own cache cannot serve: it is one setting for the whole process, and it finds an entry only after tracing. If the
host has switched it on, this one stands aside, because code that came from it cannot be stored again.

An entry is named by everything that decides its code: the kernel and its fixed arguments, all of jaxpl's source, the
libraries' versions, the settings and the processor. Whatever cannot be named in full, as a user's function cannot, is
not kept.

Loading an entry runs code, so the folder must be the user's alone. Nothing here can make a fit fail: an entry that is
missing, damaged or cannot be written is compiled again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import platform
import re
import sys
import uuid
import zlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
import scipy
from jax.experimental import serialize_executable

MOST_BYTES = 256 * 2**20
_SHARE_KEPT = 0.9
_ENDING = ".xla"
_CHECKSUM_BYTES = 32
_SIZES: dict[Path, int] = {}


def _folder() -> Path | None:
    if os.environ.get("JAXPL_NO_CACHE", "") not in ("", "0"):
        return None
    if jax.config.values["jax_compilation_cache_dir"] and jax.config.values["jax_enable_compilation_cache"]:
        return None
    folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxpl").expanduser()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    about = folder.stat()
    return folder if not hasattr(os, "getuid") or (about.st_uid == os.getuid() and not about.st_mode & 0o022) else None


def _processor() -> str:
    """Compiled code may use any instruction that this processor has."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        return "".join(re.findall(r"^(?:model name|flags|Features|CPU part).*$", file.read(8192), re.MULTILINE)[:2])
    return platform.processor() + platform.node()


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda path: path.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)
        elif entry.name.endswith(".py"):
            yield entry.read_bytes()


def _surroundings() -> str | None:
    """None without the source, as in a frozen program."""
    with contextlib.suppress(Exception):
        if code := b"".join(_sources(resources.files("jaxpl"))):
            versions = [library.__version__ for library in (jax, jaxlib, optax, np, scipy)]
            return repr((hashlib.sha256(code).hexdigest(), versions, sys.version, platform.machine(), _processor()))
    return None


_SURROUNDINGS = _surroundings()  # At once: later, the files may no longer be those that were imported.


def _named(value: Any) -> Any:
    """Plain data that say all about a value. It raises for any kind that it does not know."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _named((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return [type(value).__name__, *map(_named, value)]
    if isinstance(value, dict):
        return _named(list(value.items()))
    if isinstance(value, type):
        return value.__module__, value.__qualname__
    if value.__module__.startswith("jaxpl."):
        if dataclasses.is_dataclass(value):
            return _named([type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))])
        if inspect.isfunction(value) and value.__closure__ is None:
            return value.__module__, value.__qualname__
    raise TypeError(type(value))


def path_of(signature: tuple, device: Any) -> Path | None:
    """Where the code belongs under the present settings. None if it is not to be kept."""
    with contextlib.suppress(Exception):
        if _SURROUNDINGS and (folder := _folder()):
            settings = os.environ.get("XLA_FLAGS"), jax.default_matmul_precision.value
            about_device = device.platform, device.id, device.device_kind, device.client.platform_version
            key = repr((_named(signature), _SURROUNDINGS, settings, about_device))
            return folder / (hashlib.sha256(key.encode()).hexdigest()[:40] + _ENDING)
    return None


@functools.cache
def _link_linear_algebra(device: Any) -> None:
    """JAX looks LAPACK up when it first lowers a call to it. Stored code that called it sooner would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    with jax.default_device(device):
        jax.jit(lambda given: jax.lax.linalg.cholesky(given, symmetrize_input=False)).lower(matrix)


def load(path: Path, device: Any) -> Any:
    """The executable, or None."""
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        body = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(path.name.encode() + body).digest() == checksum:
            with contextlib.suppress(OSError):
                os.utime(path)  # The entries used longest ago go first.
            _link_linear_algebra(device)
            code, inputs, outputs = pickle.loads(zlib.decompress(body))
            return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    return None


def _trim(folder: Path) -> int:
    """Delete the entries that were used longest ago, until there is room to spare. Returns the bytes left."""
    entries = sorted(((path.stat(), path) for path in folder.glob(f"*{_ENDING}*")), key=lambda e: -e[0].st_mtime)
    seen = 0
    kept = 0
    for about, path in entries:
        seen += about.st_size
        if seen > _SHARE_KEPT * MOST_BYTES:
            path.unlink(missing_ok=True)
        else:
            kept = seen
    return kept


def _count(folder: Path, added: int) -> None:
    """Listing the folder at every save would be slow, so its size is followed from the last listing."""
    size = _SIZES.get(folder, MOST_BYTES) + added
    _SIZES[folder] = size if size <= MOST_BYTES else _trim(folder)


def save(path: Path, executable: Any) -> None:
    with contextlib.suppress(Exception):
        body = zlib.compress(pickle.dumps(serialize_executable.serialize(executable)), 1)
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
        try:
            draft.touch(0o600, exist_ok=False)
            draft.write_bytes(hashlib.sha256(path.name.encode() + body).digest() + body)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _count(path.parent, _CHECKSUM_BYTES + len(body))
