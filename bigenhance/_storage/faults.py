"""Faults of the machine, the network or the credentials: recognising, retrying and wording them."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from bigenhance._errors import BigenhanceError, InputError

_TRANSIENT = {
    errno.EIO,
    errno.ESTALE,
    errno.EAGAIN,
    errno.ETIMEDOUT,
    errno.ENETDOWN,
    errno.ENETRESET,
    errno.ENETUNREACH,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
}
# Classes are known by name, so that local runs need not import the libraries.
_CLIENTS = {"botocore", "aiobotocore", "aiohttp", "fsspec", "s3fs"}
_DROPPED = {
    "ConnectionError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
    "FlexibleChecksumError",
    "ClientConnectionError",
    "ClientPayloadError",
    "TimeoutError",
}
_BUSY = {
    "SlowDown",
    "Throttling",
    "ThrottlingException",
    "RequestLimitExceeded",
    "RequestTimeout",
    "InternalError",
    "OperationAborted",
    "IncompleteBody",
}
_KEYS = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"


class NoPermission(PermissionError):
    """A local input's mode forbids reading it. Nothing is known of its content."""


def is_transient(error: BaseException) -> bool:
    """Whether the same operation may succeed if it is simply tried again."""
    fault = as_os_error(error)
    if isinstance(fault, TimeoutError | ConnectionError):
        return True
    return fault is not None and fault.errno in _TRANSIENT


def is_storage_fault(error: BaseException) -> bool:
    return as_os_error(error) is not None


def as_os_error(error: BaseException) -> OSError | None:
    """A storage fault as the system would report it, or None for any other error.

    A client's own text is dropped: it can quote keys, tokens and signed headers.
    """
    # s3fs turns every reply that it does not know into EIO, so classify the reply itself.
    for each in (error, error.__cause__ if isinstance(error, OSError) else None):
        if isinstance(reply := getattr(each, "response", None), dict) and "Error" in reply:
            return _refusal(reply)
    classes = type(error).__mro__
    if any(kind.__module__.partition(".")[0] in _CLIENTS for kind in classes):
        name = type(error).__name__
        if any(kind.__name__ in _DROPPED for kind in classes):
            return OSError(errno.ECONNRESET, f"the connection to the object store failed ({name})")
        if any(word in name for word in ("Credential", "Profile", "Token")):
            return OSError(errno.EACCES, f"no usable credentials were found ({name}); set {_KEYS}")
        return misconfigured(error)
    # gzip and Pillow report bad data as a bare OSError too, but with no error number.
    named = FileNotFoundError | PermissionError | TimeoutError | ConnectionError
    if isinstance(error, OSError) and (error.errno is not None or isinstance(error, named)):
        return error
    return None


def misconfigured(error: BaseException) -> OSError:
    return OSError(
        errno.EINVAL,
        f"no request could be made ({type(error).__name__}); check the URL and the AWS_* variables",
    )


def denied_unsigned() -> OSError:
    return OSError(
        errno.EACCES,
        f"no usable credentials were found, and access without them is denied; set {_KEYS}",
    )


def _refusal(reply: dict[str, Any]) -> OSError:
    code = str(reply["Error"].get("Code"))
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    if code == "NoSuchBucket":  # not ENOENT, which readers take for an absent chunk
        return OSError(errno.ENXIO, "the bucket does not exist; check its name, or create it")
    if status == 507 or "Quota" in code:
        return OSError(errno.ENOSPC, f"the object store is full ({code})")
    if code in _BUSY or status in (408, 429) or (status >= 500 and status != 501):
        return OSError(errno.EIO, f"the object store is busy or failing ({code})")
    if status in (401, 403) or "Token" in code or code == "AccessDenied":
        return OSError(
            errno.EACCES, f"access is denied ({code}); check the bucket's policy and {_KEYS}"
        )
    if status == 404:
        return OSError(errno.ENOENT, "No such file or directory")
    if code in ("PreconditionFailed", "ConditionalRequestConflict"):
        return OSError(errno.EEXIST, "File exists")
    number = errno.ERANGE if status == 416 else errno.EINVAL
    return OSError(number, f"the object store refused the request ({code})")


# --- Retries after transient faults ---

_Result = TypeVar("_Result")
_PAUSES = (0.2, 1, 3, 10)  # seconds before each retry


def retried(work: Callable[[], _Result]) -> _Result:
    for pause in _PAUSES:
        try:
            return work()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(pause)
    return work()


# --- Messages for the user ---


class StopsBatch(BigenhanceError):
    """A failure that every member of a batch would meet, such as a full disk or a lost cluster."""


def as_user_error(error: Exception) -> Exception:
    """The error with a message for the user, or itself if it has one or is a bug."""
    if isinstance(error, MemoryError):
        return BigenhanceError("there is not enough memory; lower output.tile")
    if isinstance(error, BigenhanceError) or not (
        isinstance(error, OSError) or is_storage_fault(error)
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
