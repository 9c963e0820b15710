"""Completion marks: each holds a finished task's result, so that a later run need not repeat it."""

import io
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from bigenhance._errors import BigenhanceError
from bigenhance._formats import storage
from bigenhance._version import __version__

_Result = TypeVar("_Result")
_PAUSES = (0.2, 1, 3, 10)  # seconds before each retry
_SUFFIX = ".done"
_NUMPY_PARTS = {"_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar"}


@dataclass(frozen=True)
class Journal:
    folder: Path

    @cached_property
    def done(self) -> frozenset[str]:
        """The marks that were there when this was first asked."""
        # A mark is empty only if the machine lost power before it reached the disk.
        found = (name for name, (size, _) in storage.listing(self.folder).items() if size)
        return frozenset(name.removesuffix(_SUFFIX) for name in found if name.endswith(_SUFFIX))

    def path(self, mark: str) -> Path:
        return self.folder / f"{mark}{_SUFFIX}"

    def __reduce__(self) -> tuple[Any, ...]:
        return Journal, (self.folder,)


@dataclass(frozen=True)
class Attempt:
    """A task as a worker runs it: retried if storage falters, then marked done at ``mark``."""

    function: Callable[..., Any]
    mark: Path | None = None
    version: str = __version__

    def __call__(self, *arguments: Any) -> Any:
        # Workers that join later, as adaptive ones do, were not there to be checked at the start.
        if self.version != __version__:
            raise BigenhanceError(f"a worker has bigenhance {__version__}, not {self.version}")
        result = retried(lambda: self.function(*arguments))
        if mark := self.mark:
            retried(lambda: storage.write_bytes(mark, pickle.dumps(result, protocol=5)))
        return result


def retried(work: Callable[[], _Result]) -> _Result:
    for pause in _PAUSES:
        try:
            return work()
        except Exception as error:
            if not storage.is_transient(error):
                raise
        time.sleep(pause)
    return work()


def recall(mark: Path) -> Any:
    data = retried(lambda: storage.read_bytes(mark))
    try:
        return _DataOnly(io.BytesIO(data)).load()
    except Exception as error:
        raise BigenhanceError(f"{mark} is damaged ({error}); delete it and run again") from None


class _DataOnly(pickle.Unpickler):
    """Scratch space is often shared, so a mark may hold arrays and our records but no code."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _NUMPY_PARTS:
            return super().find_class(module, name)
        ours = module.startswith(("bigenhance._numerics.", "bigenhance._steps.")) or name == "Frame"
        if ours and module.startswith("bigenhance.") and "." not in name:
            found = super().find_class(module, name)
            if isinstance(found, type) and (is_dataclass(found) or issubclass(found, tuple)):
                return found
        raise pickle.UnpicklingError(f"it names {module}.{name}")
