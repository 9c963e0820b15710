"""Errors whose message is written for the user."""

from collections.abc import Iterator
from contextlib import contextmanager


class BigenhanceError(Exception):
    """A run failed. The command exits with status 1."""

    __module__ = "bigenhance"


class InputError(BigenhanceError, ValueError):
    """The arguments, pipeline, config or input cannot be used. The command exits with status 2."""

    __module__ = "bigenhance"


def printable(text: str) -> str:
    """Text from a file or a name, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def worded() -> Iterator[None]:
    """Give the system's own failures a message for the user."""
    try:
        yield
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        raise BigenhanceError(f"{place}{error.strerror or error}") from error
    except MemoryError as error:
        raise BigenhanceError("there is not enough memory; lower output.tile") from error
