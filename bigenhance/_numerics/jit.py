"""How per-pixel loops are compiled."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, event, serialize
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Array = NDArray[Any]
_Result = TypeVar("_Result")
_log = logging.getLogger("bigenhance")

# Unsigned indices spare numba its check for negative ones, which stops vectorisation.
index = np.uint32


class _Announcer(event.Listener):
    """Logs, once, that kernels are being compiled."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and compiling.data["dispatcher"].__module__.startswith("bigenhance"):
            self.said = True
            _log.info("compiling for this machine: slow this time only")

    def on_end(self, compiled: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class _CheckedFiles(caching.IndexDataCacheFile):
    """A kernel's cache files, with checksums. A damaged file counts as absent and is rewritten."""

    def save(self, key: Any, data: Any) -> None:
        # numba writes its index first, so after a failed write it may name another entry's file.
        entry = serialize.dumps((self._source_stamp, key, data))
        super().save(key, hashlib.sha256(entry).digest() + entry)

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            stored = super().load(key)
            # Damaged machine code would unpickle, and then crash the process.
            if stored and hashlib.sha256(entry := stored[32:]).digest() == stored[:32]:
                stamp, own_key, data = pickle.loads(entry)
                return data if (stamp, own_key) == (self._source_stamp, key) else None
        return None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:
            return {}


class _Cache(caching.FunctionCache):
    """A numba cache that logs a failure to save, and does not stop the run for it."""

    said = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first load all of its compiler, which takes a sixth of a short run.
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            if not _Cache.said:  # numba compiles under a lock, so threads cannot both say it
                _Cache.said = True
                _log.info(
                    "compiled code cannot be kept in %s (%s), so the next run will compile it "
                    "again; make room, or set NUMBA_CACHE_DIR to another folder",
                    self.cache_path,
                    error.strerror,
                )


def kernel(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile on first use, release the GIL, and keep NaN semantics: NaN marks missing data."""
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options["no_cfunc_wrapper"] = True  # none is passed as a value, and that takes time to compile
    compiled: Any = numba.njit(function, **options)
    with suppress(RuntimeError, OSError):  # no folder to cache in, as in a read-only container
        compiled._cache = _Cache(function)
    return compiled
