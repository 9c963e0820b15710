"""The digest of a step that has no package version to tell when its code changes.

It covers the step's class, and the functions, classes and values that the class refers to, as far
as they are the user's own. A library's functions and classes count by their names alone. Comments,
line numbers and the rest of the script do not count.
"""

import dis
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_METHODS = (FunctionType, staticmethod, classmethod)
_INSTALLED = {"site-packages", "dist-packages"}


@dataclass(frozen=True)
class Code:
    sha256: str
    data_classes: tuple[type, ...]  # the dataclasses and named tuples that its results may be


def code_of(step: type) -> Code:
    package, digest = step.__module__.partition(".")[0], hashlib.sha256()
    # Each value is kept, so that no other can take its id.
    seen: dict[int, tuple[int, Any]] = {}
    pending: list[Any] = [step]
    while pending:
        value = pending.pop()
        if type(value) in _SCALARS:
            line = repr(value)
        elif id(value) in seen:
            line = f"value {seen[id(value)][0]}"
        else:
            seen[id(value)] = len(seen), value
            pending += (parts := list(_parts(value, package)))
            line = f"{type(value).__name__} of {len(parts)}"
        digest.update(f"{line}\n".encode())
    classes = (value for _, value in seen.values() if isinstance(value, type))
    own = (kind for kind in classes if _is_own(kind.__module__, package))
    return Code(
        digest.hexdigest(), tuple(k for k in own if is_dataclass(k) or issubclass(k, tuple))
    )


def _is_own(module: str | None, package: str) -> bool:
    """Whether a module is in the step's ``package``, or else is not an installed library."""
    top = (module or "builtins").partition(".")[0]
    if top == package:
        return True
    if top == "bigenhance" or top in sys.stdlib_module_names:
        return False
    with suppress(ValueError):  # a module that was not imported from a file has no spec
        if spec := find_spec(top):
            places = spec.submodule_search_locations or [spec.origin or ""]
            return all(_INSTALLED.isdisjoint(Path(place).parts) for place in places)
    return True


def _parts(value: Any, package: str) -> Iterable[Any]:
    """The values that decide what ``value`` does."""
    if isinstance(value, ModuleType):
        members = vars(value).items() if _is_own(value.__name__, package) else ()
        return [value.__name__, *(pair for pair in members if not pair[0].startswith("__"))]
    if isinstance(value, type):
        own = _is_own(value.__module__, package)
        return _class_parts(value) if own else [value.__module__, value.__qualname__]
    if isinstance(value, FunctionType):
        return _function_parts(value, package)
    if isinstance(value, CodeType):
        arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
        return value.co_code, value.co_exceptiontable, value.co_consts, value.co_names, arguments
    return _data_parts(value)


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__name__, kind.__bases__
    for name, member in vars(kind).items():
        if name.startswith("__annotate"):  # from Python 3.14; it holds all of the class's caches
            continue
        # Python and pydantic keep their caches and tables under such names.
        if isinstance(member, _METHODS) or not name.startswith(("__", "_abc_")):
            yield name, member
    if issubclass(kind, BaseModel):
        for name, field in (kind.model_fields | kind.__private_attributes__).items():
            yield name, field.default, field.default_factory


def _function_parts(function: FunctionType, package: str) -> Iterator[Any]:
    enclosed = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is empty
            enclosed.append(cell.cell_contents)
    # A decorator's wrapper may have taken the ``__module__`` of the function that it wraps.
    if not _is_own(function.__globals__.get("__name__", package), package):
        yield function.__module__, function.__qualname__, vars(function).get("__wrapped__")
        yield from (inner for inner in enclosed if isinstance(inner, FunctionType))
        return
    yield function.__code__, function.__defaults__, function.__kwdefaults__, enclosed
    for instruction in _instructions(function.__code__):
        name = instruction.argval
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield function.__globals__.get(name)
        elif instruction.opname == "IMPORT_NAME" and _is_own(name, package):
            with suppress(ImportError):
                yield import_module(name)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _data_parts(value: Any) -> Iterable[Any]:
    if type(value) in (tuple, list):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)  # their order differs from process to process
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):  # as by numba or a cache
        return [wrapped]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, say
        return [type(value)]
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
