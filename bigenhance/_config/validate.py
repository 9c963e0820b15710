"""Validates nodes as a model. An error gives the place, the value and the fix."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from bigenhance._config import hints
from bigenhance._config.paths import with_absolute_paths, with_digests
from bigenhance._config.pipeline import with_tuples
from bigenhance._config.schema import Schema, allowed, branches, is_named_file, kinds, schema_of
from bigenhance._config.tree import Node, from_python
from bigenhance._errors import InputError
from bigenhance.steps._registry import STEPS
from bigenhance.steps._shared.base import Keys, Step

Model = TypeVar("Model", bound=Keys)


def validate_step(name: str, arguments: Mapping[str, Any]) -> Step:
    """A step from the arguments of its Python function."""
    if name not in STEPS:
        hint = hints.for_key(name, Node(arguments), list(STEPS), Step, "steps")
        raise InputError(f"there is no step {name!r}. {hint}")
    return validate(STEPS[name], arguments, name)


def validate(model_class: type[Model], mapping: Mapping[str, Any], where: str) -> Model:
    """A model from Python values. `where` starts the key's path in a message."""
    root = with_absolute_paths(model_class, from_python(mapping))
    return build(model_class, with_digests(model_class, root, where), where)


def build(model: type[Model], root: Node, where: str = "") -> Model:
    keys = root.plain()
    try:
        return model.model_validate(with_tuples(model, keys) if isinstance(keys, dict) else keys)
    except ValidationError as error:
        causes = (found.get("ctx", {}).get("error") for found in error.errors())
        if broken := next((cause for cause in causes if isinstance(cause, InputError)), None):
            raise broken from None  # the fault is in a step's package, not in its keys
        # A misspelt key explains a missing one, and a validator's own words beat general ones.
        fault = min(
            error.errors(),
            key=lambda found: (found["type"] != "extra_forbidden", found["type"] != "value_error"),
        )
    raise _explain(fault, model, root, where)


def _follow(fault: ErrorDetails, node: Node, schema: Schema, path: str) -> tuple[Node, Schema, str]:
    """The deepest node on an error's path that the schema declares, with its schema and path."""
    for part in fault["loc"]:
        options = branches(schema)
        if "discriminator" in schema:
            schema = next(o for o in options if part in kinds(o))
        elif isinstance(node.value, list) and isinstance(part, int) and part < len(node.value):
            array = next((o for o in options if o.get("type") == "array"), {})
            item = array["prefixItems"][part] if "prefixItems" in array else array.get("items", {})
            node, schema, path = node.value[part], item, f"{path}[{part}]"
        elif part in (declared := _properties(schema)):
            if isinstance(node.value, dict) and part in node.value:
                node = node.value[part]
            elif node.value == part:
                node = replace(node, value={})
            else:
                break
            schema, path = declared[part], f"{path}.{part}".lstrip(".")
        elif not any(map(is_named_file, options)):  # else the part names a member of a union
            break
    return node, schema, path


def _properties(schema: Schema) -> dict[Any, Schema]:
    return {k: v for option in branches(schema) for k, v in option.get("properties", {}).items()}


def _explain(fault: ErrorDetails, model: type[Keys], root: Node, where: str) -> InputError:
    node, schema, path = _follow(fault, root, schema_of(model), where)
    subject = path or f"the {model.__name__.lower()}"
    kind, declared = fault["type"], _properties(schema)
    key = str(fault["loc"][-1]) if fault["loc"] else ""

    if kind == "step":
        return _explain_step(node, subject, model)
    if kind == "extra_forbidden":
        node = node.value[key]
        hint = hints.for_key(key, node, list(declared), model)
        return node.error(f"{subject} has no key {_shown(key)}. {hint}")
    if kind == "missing" and key in declared:
        meaning = declared[key].get("description", "")
        return _blame(node).error(f"{subject} needs the key '{key}'. {meaning}".strip())
    if kind == "union_tag_invalid":
        schema = {"enum": [name for option in branches(schema) for name in kinds(option)]}
        node, subject = node.value["kind"], f"{subject}.kind"

    rule = str(fault["ctx"]["error"]) if kind == "value_error" else f"must be {allowed(schema)}"
    if kind == "value_error" and declared:
        return _blame(node).error(f"{subject} {_sentence(rule)}")
    if kind == "string_too_short" and not node.value:
        rule = "must be filled in"
    shown = _shown(node.plain())
    said = f"{rule}, not {shown}" if rule.startswith("must") else f"is {shown}, but {rule}"
    return _blame(node).error(
        f"{subject} {_sentence(said)} {hints.for_value(node, schema)}".strip()
    )


def _explain_step(node: Node, subject: str, model: type[Keys]) -> InputError:
    entries = {node.value: node} if isinstance(node.value, str) else node.value
    if not isinstance(entries, dict) or not entries:
        shown = _shown(node.plain())
        return node.error(f"{subject} must be a step, such as 'ace: {{alpha: 5}}', not {shown}.")
    name = next((key for key in entries if key in STEPS), None)
    key = next(key for key in entries if key != name)
    node = entries[key]
    if name is None:
        hint = hints.for_key(key, node, list(STEPS), model, "steps")
        return node.error(f"{subject}: there is no step {_shown(key)}. {hint}")
    if key in STEPS:
        hint = "Start each step with its own '- '."
    elif key in model.model_fields:
        hint = "It belongs at the top level, with no indentation."
    else:
        hint = f"Indent it further, so that it is under '{name}'."
    return node.error(f"{subject} has {_shown(key)} beside '{name}'. {hint}")


def _blame(node: Node) -> Node:
    """The `--set` that changed one of a node's keys or items, or else the node."""
    return next((child for child in node.children if child.source != node.source), node)


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."


def _shown(value: Any) -> str:
    if value is None:
        return "empty"
    text = json.dumps(value) if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:50]}...{text[-7:]}"
