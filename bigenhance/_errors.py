"""Errors whose message is written for the user."""

import logging
import re
from typing import Any


class BigenhanceError(Exception):
    """A run failed. The command exits with status 1."""

    __module__ = "bigenhance"


class InputError(BigenhanceError, ValueError):
    """The arguments, pipeline, config or input cannot be used. The command exits with status 2."""

    __module__ = "bigenhance"


class BatchError(BigenhanceError):
    """Some of a batch failed. ``summary`` is what ``run`` would have returned."""

    __module__ = "bigenhance"

    def __init__(self, message: str, summary: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.summary = summary


def printable(text: str) -> str:
    """Text from a file or a name, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def make_printable(record: logging.LogRecord) -> bool:
    """A filter for the package's logger, so that any handler can show or encode a message."""
    record.msg, record.args = printable(record.getMessage()), ()
    return True


def without_secrets(address: str) -> str:
    """A URL less its user, password and query."""
    return re.sub(r"\?.*", "", re.sub(r"(^|//)[^/]*@", r"\1", address))
