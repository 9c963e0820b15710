"""The models as JSON Schema, and that schema in words."""

import json
from typing import Any

from bigenhance._config.cluster import Config, Tls
from bigenhance._config.pipeline import Pipeline
from bigenhance.steps._registry import BUILT_IN, STEPS
from bigenhance.steps._shared.base import Keys, NamedFile, Restraint, restraint_keys

Schema = dict[str, Any]

_NOUNS = {
    "boolean": "true or false",
    "integer": "a whole number",
    "null": "null",
    "number": "a number",
    "object": "a set of 'key: value' pairs",
    "string": "text",
}
_BOUNDS = {
    "minimum": "from {:g} up",
    "exclusiveMinimum": "above {:g}",
    "maximum": "up to {:g}",
    "exclusiveMaximum": "below {:g}",
}


def pipeline_schema() -> Schema:
    """JSON Schema of pipelines. Rules that tie keys together are left to the loader."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema_of(Pipeline)}


def schema_of(model: type[Keys]) -> Schema:
    """A model's schema with no references, and with the short forms that the loader accepts."""
    schema = model.model_json_schema()
    definitions = schema.pop("$defs", {})
    if "description" in schema:
        schema["description"] = schema["description"].partition("\n\nExamples\n")[0]

    def expand(part: Any) -> Any:
        if isinstance(part, list):
            return [expand(item) for item in part]
        if not isinstance(part, dict):
            return part
        if part == {"title": "step"}:
            return _step_schema()
        if reference := part.pop("$ref", None):
            part = _or_null(definitions[reference.rpartition("/")[2]]) | part
        return {key: expand(value) for key, value in part.items()}

    return expand(schema)


def _or_null(schema: Schema) -> Schema:
    return schema if schema.get("required") else schema | {"type": ["object", "null"]}


def _step_schema() -> Schema:
    steps = {name: _or_null(schema_of(step)) for name, step in STEPS.items()}
    with_keys = {"properties": steps, "additionalProperties": False}
    return {
        "anyOf": [
            {"enum": [name for name, step in steps.items() if not step.get("required")]},
            {"type": "object", "minProperties": 1, "maxProperties": 1, **with_keys},
        ]
    }


def branches(schema: Schema) -> list[Schema]:
    """The alternatives that a schema allows."""
    options = schema.get("anyOf") or schema.get("oneOf")
    if not options:
        return [schema]
    # Bounds on a whole union reach the schema under pydantic's names for them.
    names = dict(zip(("ge", "gt", "le", "lt"), _BOUNDS, strict=True))
    bounds = {names[key]: schema[key] for key in names if key in schema}
    return [bounds | branch for option in options for branch in branches(option)]


def is_named_file(schema: Schema) -> bool:
    return schema.get("type") == ["object", "string"]


def kinds(cluster: Schema) -> list[str]:
    """The values of `kind` that pick one of a cluster's alternatives."""
    kind = cluster["properties"]["kind"]
    return kind.get("enum") or [kind["const"]]


def allowed(schema: Schema) -> str:
    """What a key takes, as a phrase that follows 'must be'. Null goes without saying."""
    phrases = [_phrase(branch) for branch in branches(schema) if branch.get("type") != "null"]
    return " or ".join(dict.fromkeys(phrases))


def _phrase(schema: Schema) -> str:
    kind = schema.get("type")
    if "const" in schema:
        return f"'{schema['const']}'"
    if "enum" in schema:
        *others, last = (repr(choice) for choice in schema["enum"])
        return f"{', '.join(others)} or {last}" if others else last
    if is_named_file(schema):
        return f"a path, or the keys {', '.join(map(repr, schema['properties']))}"
    if "properties" in schema:
        return _NOUNS["object"]
    if kind == "array":
        item = schema.get("items") or schema.get("prefixItems", [{}])[0]
        if "minItems" not in schema:
            return "a list"
        more = "" if schema.get("maxItems") == schema["minItems"] else " or more"
        return f"a list of {schema['minItems']}{more} items, each {allowed(item)}"
    if "%" in schema.get("pattern", ""):
        return "a percentage"
    if not isinstance(kind, str):
        return schema.get("title", "any value")
    if "minimum" in schema and "maximum" in schema:
        return f"{_NOUNS[kind]} from {schema['minimum']:g} to {schema['maximum']:g}"
    bounds = " and ".join(
        text.format(schema[key]) for key, text in _BOUNDS.items() if key in schema
    )
    return f"{_NOUNS[kind]} {bounds}".strip()


def reference_tables() -> str:
    """Markdown sections, each with a table of keys: input, output, every step, and the config."""
    pipeline, config = schema_of(Pipeline), schema_of(Config)
    sections = {f"`{key}`": pipeline["properties"][key] for key in ("input", "temporal", "output")}
    sections["An item of `shots`"] = pipeline["properties"]["shots"]["items"]
    sections["A named file"] = schema_of(NamedFile)
    sections["Every step"] = schema_of(Restraint)
    for name, step in BUILT_IN.items():
        own = sections[f"Step `{name}`"] = schema_of(step)
        own["properties"] = {
            key: field
            for key, field in own["properties"].items()
            if key not in restraint_keys(step)
        }
    for title, section in list(sections.items()):
        for key, field in section["properties"].items():
            for named in filter(is_named_file, branches(field)):
                if named["properties"].keys() != NamedFile.model_fields.keys():
                    sections[f"`{key}` of {title[0].lower()}{title[1:]}"] = named
    sections["Config"] = config
    for cluster in branches(config["properties"]["cluster"]):
        sections[f"`cluster` with `kind: {' | '.join(kinds(cluster))}`"] = cluster
    sections["`cluster.tls` of a scheduler"] = schema_of(Tls)
    return "\n".join(_section(title, schema) for title, schema in sections.items())


def _section(title: str, schema: Schema) -> str:
    lines = [f"## {title}", "", schema.get("description", ""), ""]
    if not schema["properties"]:
        return "\n".join([*lines, "It has no keys of its own.", ""])
    lines += ["| Key | Default | Meaning | Allowed |", "| --- | --- | --- | --- |"]
    for key, field in schema["properties"].items():
        default = field.get("default")
        if key in schema.get("required", ()):
            shown = "required"
        elif isinstance(default, dict):
            shown = "see below"
        else:
            shown = f"`{default if isinstance(default, str) else json.dumps(default)}`"
        cells = [f"`{key}`", shown, field.get("description", ""), allowed(field).replace("'", "`")]
        cells = [" ".join(cell.split()).replace("|", r"\|") for cell in cells]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([*lines, ""])
