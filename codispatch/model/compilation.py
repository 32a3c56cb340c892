"""Compile hot loops with numba, and cache the machine code so that only the first run pays for it.

The cache is numba's. This module adds the two things that it lacks: a place for it when neither the install nor the
home folder can be written to, and invalidation when an imported kernel or constant changes.
"""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from numbers import Number
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])


def compiled(signature: tuple[Any, ...] | None = None, **options: Any) -> Callable[[F], F]:
    """Return a decorator that is `numba.njit` with a cache in the first place that can be written to.

    The places are NUMBA_CACHE_DIR, the install, the user's cache folder, and a folder among the temporary files. Each
    process looks for itself, so this also works for Ray's workers on other machines.
    """

    def decorate(function: F) -> F:
        user_setting = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = _LOCATORS
        try:
            return numba.njit(signature, cache=True, **options)(function)  # noqa: TID251
        except RuntimeError:  # No place can be written to.
            return numba.njit(signature, **options)(function)  # noqa: TID251
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = user_setting

    return decorate


@cache
def _source_hash(function: Callable[..., Any]) -> str:
    """Hash all that the machine code is made from: the function's file, and the numbers and kernels that it imports.

    numba looks at the file alone, so its cache would outlive an upgrade that changes only an imported kernel.
    """
    parts = [Path(function.__code__.co_filename).read_text("utf-8")]
    for name, value in function.__globals__.items():
        if isinstance(value, Number):
            parts.append(f"{name}={value!r}")
        elif numba.extending.is_jitted(value) and value.py_func.__module__ != function.__module__:
            parts.append(_source_hash(value.py_func))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


class _KeyedBySource:
    """A mixin for numba's cache locators that identifies compiled code by `_source_hash`."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)  # type: ignore[call-arg]
        self._hash = _source_hash(function)

    def get_source_stamp(self) -> str:
        """Return what numba compares to decide whether cached code is still valid."""
        return self._hash

    def get_disambiguator(self) -> str:
        """Put the hash into the names of the cache files too.

        numba unpickles an index before it compares stamps, which fails if an upgrade has moved a class that it names.
        """
        return f"{super().get_disambiguator()}-{self._hash[:12]}"  # type: ignore[misc]


class _InCacheDir(_KeyedBySource, caching.UserProvidedCacheLocator): ...  # type: ignore[misc]


class _InInstall(_KeyedBySource, caching.InTreeCacheLocator): ...  # type: ignore[misc]


class _InHome(_KeyedBySource, caching.UserWideCacheLocator): ...  # type: ignore[misc]


class _InTemp(_InInstall):
    def get_cache_path(self) -> str:
        """Return a folder among the temporary files, or raise `OSError`, at which numba skips this locator.

        The folder must be this user's alone, since whoever can write to a cache can run code in our processes.
        """
        user = os.getuid() if hasattr(os, "getuid") else None  # On Windows, each user has their own temporary files.
        folder = Path(tempfile.gettempdir(), "codispatch" if user is None else f"codispatch-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        private = user is None or (status.st_uid == user and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
        if not (private and stat.S_ISDIR(status.st_mode)):
            raise PermissionError(f"{folder} is not a private folder.")
        return str(folder / self.get_suitable_cache_subpath(self._py_file))


_LOCATORS = ",".join(f"{__name__}.{locator.__name__}" for locator in (_InCacheDir, _InInstall, _InHome, _InTemp))
