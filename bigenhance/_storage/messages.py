"""Messages for the user about failures of memory, the network and storage."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

from bigenhance._errors import BigenhanceError, InputError
from bigenhance._storage import storage
from bigenhance._storage.faults import NoPermission


class StopsBatch(BigenhanceError):
    """A failure that every member of a batch would meet, such as a full disk or a lost cluster."""


def as_user_error(error: Exception) -> Exception:
    """The error with a message for the user, or itself if it has one or is a bug."""
    if isinstance(error, MemoryError):
        return BigenhanceError("there is not enough memory; lower output.tile")
    if isinstance(error, BigenhanceError) or not (
        isinstance(error, OSError) or storage.is_storage_fault(error)
    ):
        return error
    if isinstance(error, NoPermission):
        return InputError(f"{error.filename}: cannot be read: {error.strerror}")
    place = f" at {name}" if (name := getattr(error, "filename", None)) else ""
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return StopsBatch(f"the disk or its quota is full{place}; make room")
    if getattr(error, "errno", None) in (errno.ENAMETOOLONG, errno.ELOOP):
        return InputError(f"no file can be{place}: {os.strerror(getattr(error, 'errno', 0))}")
    cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return BigenhanceError(f"storage or the network failed{place}: {cause}")


def message_of(error: Exception) -> str:
    """One line for a list of failures. A bug is named by its type."""
    error = as_user_error(error)
    return str(error) if isinstance(error, BigenhanceError) else f"{type(error).__name__}: {error}"


@contextmanager
def as_user_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if (better := as_user_error(error)) is error:
            raise
        raise better from error
