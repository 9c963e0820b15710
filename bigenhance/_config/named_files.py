"""Finds each ``NamedFile`` among a pipeline's keys, and ties it to its file's content."""

from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from inspect import isclass
from operator import getitem
from typing import Any, Literal, get_args, get_origin

from bigenhance._errors import InputError
from bigenhance._storage import storage
from bigenhance._storage.digests import digest_at
from bigenhance._storage.faults import retried
from bigenhance.steps._registry import STEPS
from bigenhance.steps._shared.base import Keys, NamedFile, Step

Place = tuple[str | int, ...]  # the keys and indices that lead to a value
BY_STEP = "by step"  # annotates a mapping from the names of steps to some of their keys


def places(kind: Any, value: Any, steps: Mapping[str, type[Step]] = STEPS) -> Iterator[Place]:
    """Where files are named in ``value``, the plain keys of a ``kind``. They need not be valid."""
    if isclass(kind) and issubclass(kind, NamedFile):
        file = value.get("file") if isinstance(value, dict) else value
        if isinstance(file, str) and file.strip() and "\0" not in file:
            yield ()
    if isinstance(value, str | dict | list | tuple):
        for place, inner, part in _parts(kind, value, steps):
            yield from ((*place, *rest) for rest in places(inner, part, steps))


def _parts(
    kind: Any, value: Any, steps: Mapping[str, type[Step]]
) -> Iterator[tuple[Place, Any, Any]]:
    """The place, declared type and value of each part of ``value``, one level down."""
    origin, arguments = get_origin(kind), get_args(kind)
    entries = value if isinstance(value, dict) else {}
    if kind is Step or BY_STEP in arguments:
        yield from (((name,), steps[name], entries[name]) for name in entries if name in steps)
    elif origin in (tuple, list):
        items = value if isinstance(value, list | tuple) else ()
        yield from (((n,), arguments[0], item) for n, item in enumerate(items))
    elif origin is dict:
        yield from (((key,), arguments[1], part) for key, part in entries.items())
    elif isclass(kind) and issubclass(kind, Keys):
        for name, field in kind.model_fields.items():
            if (key := field.alias or name) in entries:
                yield (key,), field.annotation, entries[key]
    elif not any(get_origin(each) is Literal and value in get_args(each) for each in arguments):
        yield from (((), each, value) for each in arguments)


def keys_at(keys: Any, place: Place) -> dict[str, Any]:
    return reduce(getitem, place, keys)


def content_digest(file: str, pinned: str | None = None) -> str:
    """The SHA-256 of a file or a folder, as for an input. It must be ``pinned``, if that is set."""
    place = storage.locate(file)
    try:
        found = retried(lambda: digest_at(place))
    except PermissionError as error:
        raise InputError(f"{place} cannot be read: {error.strerror}") from None
    if found is None:
        raise InputError(f"{place} is not there, or holds no file")
    if pinned and found != pinned:
        raise InputError(f"{place} has changed: its SHA-256 is {found}, not {pinned}")
    return found


def check_contents(files: Iterable[NamedFile]) -> None:
    for named in files:
        content_digest(named.file, named.sha256)
