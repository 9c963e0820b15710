"""Turns what decoders raise on bad files into messages for the user."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bigenhance._errors import InputError
from bigenhance._numerics.windows import Window
from bigenhance._storage.faults import as_os_error, is_storage_fault, is_transient

_REPLACE = "Replace it with a good copy"
_listener = threading.local()


@contextmanager
def reading_header(path: Path) -> Iterator[None]:
    """Turn a failure that is not transient into an ``InputError`` that starts with the path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if is_transient(error):
            raise
        if fault := as_os_error(error):
            reason = fault.strerror or cause_of(fault)
            raise InputError(f"{path}: cannot be read: {reason}") from error
        raise InputError(
            f"{path}: the header is damaged ({cause_of(error)}). {_REPLACE}"
        ) from error


@contextmanager
def decoding(path: Path, frame: int, window: Window) -> Iterator[None]:
    """Turn decoding errors into ``InputError``. Storage faults pass, as a retry may cure them."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if is_storage_fault(error):
            raise
        if isinstance(error, NotImplementedError):
            raise InputError(
                f"{path}: its encoding is not supported ({cause_of(error)}); "
                "convert it with gdal_translate IN OUT.tif"
            ) from error
        place = f"rows {window.top}:{window.bottom}, columns {window.left}:{window.right}"
        raise InputError(
            f"{path}: {place} of frame {frame} cannot be decoded ({cause_of(error)}). {_REPLACE}"
        ) from error


@contextmanager
def library_log(name: str) -> Iterator[list[str]]:
    """Collect what a library logs in this thread, which would otherwise reach the terminal."""
    messages: list[str] = []
    logging.getLogger(name).addFilter(_divert)  # adding it again changes nothing
    _listener.messages = messages
    try:
        yield messages
    finally:
        _listener.messages = None


def _divert(record: logging.LogRecord) -> bool:
    messages = getattr(_listener, "messages", None)
    if messages is not None:
        messages.append(record.getMessage())
    return messages is None


def cut_short(evidence: str) -> InputError:
    return InputError(f"the file is cut short: {evidence}. {_REPLACE}")


def absurd_size(height: int, width: int, stored: int) -> InputError:
    return InputError(
        f"the header claims {width:,} x {height:,} pixels, "
        f"which {stored:,} bytes of data cannot hold. {_REPLACE}"
    )


def cause_of(error: Exception) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__
