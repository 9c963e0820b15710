"""Parsed values with their file and line, for error messages."""

import keyword
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance.steps._shared.base import Keys, Step

MAX_DEPTH = 20
MAX_VALUES = 200_000  # a feature film's 1,200 shots have about 15,000


@dataclass(frozen=True)
class Node:
    """A scalar, or a list or dict of nodes. Aliases share nodes, so none is ever changed."""

    value: Any
    source: str = ""
    """A file's name, the text of a `--set`, or nothing for a value from Python."""
    line: int | None = None
    """The line number, or None if the source is not a file."""

    @property
    def children(self) -> list["Node"]:
        if isinstance(self.value, dict):
            return list(self.value.values())
        return self.value if isinstance(self.value, list) else []

    @cached_property
    def size(self) -> int:
        """The number of values once aliases are expanded, found without expanding them."""
        return 1 + sum(child.size for child in self.children)

    @cached_property
    def depth(self) -> int:
        return 1 + max((child.depth for child in self.children), default=0)

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: child.plain() for key, child in self.value.items()}
        if isinstance(self.value, list):
            return [child.plain() for child in self.value]
        return self.value

    def error(self, message: str) -> InputError:
        place = f"{self.source}:{self.line}" if self.line else self.source
        return InputError(f"{place}: {message}" if place else message)

    def within_limits(self, above: int, before: int = 0) -> "Node":
        """This node, if it may sit `above` levels down and after `before` other values."""
        if above + self.depth > MAX_DEPTH:
            raise self.error(f"values are nested over {MAX_DEPTH} deep. Check the brackets.")
        if before + self.size > MAX_VALUES:
            raise self.error(
                f"there are over {MAX_VALUES:,} values, counting each use of an alias. Use fewer."
            )
        return self


def from_python(value: Any, above: int = 0) -> Node:
    """Convert Python values to the nodes that the same YAML would give."""
    Node(None).within_limits(above)
    if isinstance(value, Keys):
        keys = value.model_dump(by_alias=True)
        value = {value.name: keys} if isinstance(value, Step) else keys
    elif isinstance(value, np.generic | np.ndarray) and value.size <= MAX_VALUES:
        value = value.tolist()
    elif isinstance(value, os.PathLike):
        value = os.fsdecode(value)

    if isinstance(value, Mapping):
        entries = {}
        for key, child in value.items():
            name = str(key)
            if keyword.iskeyword(name.removesuffix("_")):
                name = name.removesuffix("_")
            if name in entries:
                raise InputError(f"'{name}' is given twice. Keep one.")
            entries[name] = from_python(child, above + 1)
        value = entries
    elif isinstance(value, list | tuple):
        value = [from_python(child, above + 1) for child in value]
    return Node(value).within_limits(above)
