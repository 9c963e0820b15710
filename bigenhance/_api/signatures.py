"""A step function's signature and docstring, and the stub file that shows them to editors."""

import inspect
import json
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from bigenhance._config.pipeline import Input, Output
from bigenhance._config.schema import Schema, allowed, branches, is_named_file, schema_of
from bigenhance.steps._registry import BUILT_IN
from bigenhance.steps._shared.base import Keys, Step, restraint_keys

INPUT_KEYS = ("dims", "range", "nodata", "alpha_channel")
_TYPES = {"boolean": "bool", "integer": "int", "null": "None", "number": "float", "string": "str"}
_WIDTH = 96
_IMAGE = """\
image : NumPy, dask or xarray array, or xarray Dataset
    ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
    their type; floats inside 0..1 are taken as they are. It is never changed."""
_RETURNS = """\
Returns
-------
array
    Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
    The result of a chunked array is lazy."""
_STUB_START = """\
# Written by `make reference`, from the steps' declared keys.
# ruff: noqa: F401

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal

from bigenhance._api.labelled import Picture
"""


@dataclass(frozen=True)
class _Argument:
    name: str
    default: Any
    schema: Schema

    @property
    def annotation(self) -> str:
        return _annotation(self.schema)

    @property
    def required(self) -> bool:
        return self.default is inspect.Parameter.empty

    @property
    def declaration(self) -> str:
        default = json.dumps(self.default) if isinstance(self.default, str) else repr(self.default)
        return f"{self.name}: {self.annotation}" + ("" if self.required else f" = {default}")


class _Text(str):
    """An annotation that prints as it would be written."""

    __repr__ = str.__str__


def signature(step: type[Step]) -> inspect.Signature:
    make, picture = inspect.Parameter, _Text("Picture")
    keys = (
        make(key.name, make.KEYWORD_ONLY, default=key.default, annotation=_Text(key.annotation))
        for key in _arguments(step)
    )
    image = make("image", make.POSITIONAL_OR_KEYWORD, annotation=picture)
    return inspect.Signature([image, *keys], return_annotation=picture)


def docstring(step: type[Step]) -> str:
    summary, heading, examples = (inspect.getdoc(step) or "").partition("\n\nExamples\n")
    entries = [_IMAGE]
    for key in _arguments(step):
        meaning = " ".join(key.schema.get("description", "").split())
        default = "" if key.required else f", default {key.default!r}"
        entries.append(f"{key.name} : {allowed(key.schema)}{default}")
        entries += textwrap.wrap(meaning, _WIDTH, initial_indent="    ", subsequent_indent="    ")
    parameters = "\n".join(["Parameters", "----------", *entries])
    return f"{summary}\n\n{parameters}\n\n{_RETURNS}{heading}{examples}"


def stub() -> str:
    """The text of ``typed_functions.pyi``."""
    parts = [_STUB_START]
    for name, step in BUILT_IN.items():
        keys = (key.declaration for key in _arguments(step))
        arguments = "".join(f"    {line},\n" for line in ("image: Picture", "*", *keys))
        body = textwrap.indent(f'r"""{docstring(step)}\n"""', "    ")
        parts.append(f"def {name}(\n{arguments}) -> Picture:\n{body}\n")
    return "\n".join(parts)


def _arguments(step: type[Step]) -> Iterator[_Argument]:
    own = sorted(step.model_fields, key=restraint_keys(step).__contains__)
    for model, names in ((step, own), (Input, INPUT_KEYS), (Output, ["tile"])):
        for name in names:
            field = model.model_fields[name]
            default = inspect.Parameter.empty if field.is_required() else field.default
            yield _Argument(name, default, _properties(model)[field.alias or name])


@cache
def _properties(model: type[Keys]) -> dict[str, Schema]:
    return schema_of(model)["properties"]


def _annotation(schema: Schema) -> str:
    found = []
    for branch in branches(schema):
        if choices := branch.get("enum") or ([branch["const"]] if "const" in branch else []):
            found.append(f"Literal[{', '.join(map(json.dumps, choices))}]")
        elif is_named_file(branch):
            found += ["str", "PathLike[str]", "Mapping[str, Any]"]
        elif branch["type"] == "array":
            found.append(
                f"Sequence[{_annotation(branch.get('items') or branch['prefixItems'][0])}]"
            )
        else:
            found.append(_TYPES[branch["type"]])
    return " | ".join(dict.fromkeys(found))
