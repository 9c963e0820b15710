"""The page's controls, from the steps' own declarations."""

from typing import Any

from bigenhance._config.pipeline import Input
from bigenhance._config.schema import Schema, allowed, branches, is_named_file, schema_of
from bigenhance.steps._registry import STEPS
from bigenhance.steps._shared.base import restraint_keys

FREE_INPUT_KEYS = "region", "outside", "color", "mask"
_WIDEST = 100  # limits that are further apart make no useful slider


def step_controls() -> list[dict[str, Any]]:
    """Each step's name, summary and keys."""
    found = []
    for name, step in STEPS.items():
        schema, shared = schema_of(step), restraint_keys(step)
        keys = [
            _control(key, field) | {"shared": key in shared}
            for key, field in schema["properties"].items()
        ]
        keys.sort(key=lambda control: control["shared"])
        summary = " ".join(schema.get("description", "").partition("\n\n")[0].split())
        needs = schema.get("required", [])
        found.append({"name": name, "summary": summary, "needs": needs, "keys": keys})
    return found


def input_controls() -> list[dict[str, Any]]:
    """The keys of ``input`` that do not change what is read."""
    fields = schema_of(Input)["properties"]
    region, *others = (_control(key, fields[key]) for key in FREE_INPUT_KEYS)
    return [region | {"kind": "patch"}, *others]


def _control(key: str, field: Schema) -> dict[str, Any]:
    options = [option for option in branches(field) if option.get("type") != "null"]
    choices = [value for own in options for value in own.get("enum", [own.get("const")])]
    number = next((own for own in options if own.get("type") in ("number", "integer")), None)
    slider = number and (field.get("slider") or _slider(number, field.get("default")))
    if field.get("format") == "patch":
        kind = "patch"
    elif any(map(is_named_file, options)):
        kind = "file"
    elif [own.get("type") for own in options] == ["boolean"]:
        kind = "switch"
    elif None not in choices:
        kind = "choice"
    elif slider:
        kind = "colour" if any(own.get("minItems") == 3 for own in options) else "number"
    else:
        kind = "text"
    return {
        "key": key,
        "kind": kind,
        "default": field.get("default"),
        "help": " ".join(f"{field.get('description', '')} Takes {allowed(field)}.".split()),
        "choices": choices if kind == "choice" else [],
        "slider": slider,
        "whole": bool(number and number["type"] == "integer"),
    }


def _slider(number: Schema, default: Any) -> list[float] | None:
    """The ends of a slider: a key's limits if they are near, or else around its default."""
    low = number.get("minimum", number.get("exclusiveMinimum"))
    high = number.get("maximum", number.get("exclusiveMaximum"))
    if not (low is None or high is None or high - low > _WIDEST):
        return [low, high]
    if not isinstance(default, int | float):
        return None
    reach = abs(default) or 1
    start, stop = default - reach, default + reach
    return [start if low is None else max(start, low), stop if high is None else min(stop, high)]
