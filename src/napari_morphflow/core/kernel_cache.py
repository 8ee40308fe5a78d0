"""Keeping machine code on disk, under a name that changes with all that it was made from.

Numba checks only a kernel's own file. But a kernel bakes in constants and compiled helpers from
other files, and pip leaves the cache behind on an upgrade. So a hash of these goes into the
kernel's qualified name, after which Numba names its files.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache

_uncached: list[str] = []


class _ShortNames(CompileResultCacheImpl):
    """Windows allows a path 259 characters, and Numba's own names take up to 80 of them."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        name = super().get_filename_base(fullname, abiflags)
        return hashlib.sha256(name.encode()).hexdigest()[:12]


class _ForgivingCache(FunctionCache):
    """Numba's cache raises on a full disk or a damaged file, though compiling anew would do."""

    _impl_class: Any = _ShortNames

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file may raise anything.
            self._discard()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now name the code of another signature.
            self._discard()
            _uncached.append(self._py_func.__name__)

    def _discard(self) -> None:
        with suppress(OSError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Return `numba.njit(function, **options)`, with a disk cache wherever one can be written."""
    try:
        digest = hashlib.sha256(_described(sorted(options.items())).encode())
        for ingredient in _ingredients(sys.modules[function.__module__], set()):
            digest.update(ingredient)
        function.__qualname__ += f"_{digest.hexdigest()[:12]}"
        compiled: Any = numba.njit(**options)(function)
        compiled._cache = _ForgivingCache(function)  # in place of what `cache=True` puts there
        return compiled
    except (OSError, RuntimeError):  # no source to read, or no folder to write to
        _uncached.append(function.__name__)
        return numba.njit(**options)(function)


def is_writable() -> bool:
    """Return whether the kernels that are defined so far have a cache."""
    return not _uncached


def _ingredients(module: ModuleType, seen: set[str]) -> Iterator[bytes]:
    """Yield a module's source and constants, and those of each module that lends it compiled code.

    A constant counts by its value, so any other edit to the file that it comes from changes
    nothing. The module is still being imported, and its later lines count only as source.
    """
    seen.add(module.__name__)
    yield Path(module.__file__ or "").read_bytes()
    package = module.__name__.partition(".")[0]
    for name, value in list(vars(module).items()):
        if name.startswith("__"):
            continue
        if _is_constant(value):
            yield f"{name}={_described(value)}".encode()
        lender = _lender(value)
        if lender.partition(".")[0] == package and lender not in seen:
            yield from _ingredients(sys.modules[lender], seen)


def _lender(value: Any) -> str:
    """Return the module behind a value through which a kernel can reach code or constants."""
    if isinstance(value, ModuleType):
        return value.__name__
    is_compiled = type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__")
    is_enum = isinstance(value, type) and issubclass(value, Enum)
    return value.__module__ if is_compiled or is_enum else ""


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    if isinstance(value, type):
        return issubclass(value, np.generic | tuple)
    return isinstance(value, int | float | complex | str | np.generic | np.ndarray | np.dtype)


def _described(value: Any) -> str:
    """Return text that states the whole value, and is the same in every process."""
    if isinstance(value, np.ndarray):
        return repr((value.dtype, value.shape, value.tobytes()))
    if isinstance(value, set):
        return repr(sorted(value))
    fields = getattr(value, "_fields", "")
    if isinstance(value, tuple | list):
        return repr((fields, [_described(item) for item in value]))
    return repr((fields, value))
