"""The package's public interface as plain data, and what one such description lacks of another."""

import inspect
import json
from dataclasses import is_dataclass
from itertools import product
from math import inf

import numpy as np
import pytest
import tifffile
import typer

import bigenhance
import bigenhance.steps
from bigenhance._cli.commands import app
from bigenhance._config.cluster import Config
from bigenhance._config.schema import branches, kinds, pipeline_schema, schema_of
from bigenhance._config.shipped import shipped

# In a record: keys that are declared, another record, and file names.
_UNLISTED = ".pipeline", ".input.provenance", ".output.file_sha256"
# A 3D LUT that mixes the channels a little.
LOOK = "LUT_3D_SIZE 2\n" + "".join(
    f"{0.8 * r + 0.2 * g:g} {0.8 * g + 0.2 * b:g} {0.8 * b + 0.2 * r:g}\n"
    for b, g, r in product((0, 1), repeat=3)
)


def lost(old, new, place=""):
    """The ways in which a program written for ``old`` would break on ``new``."""
    if isinstance(old, list):
        yield from (f"{place} lost {item!r}" for item in old if item not in new)
        return
    for key, value in old.items():
        here = f"{place} {key}".strip()
        if key == "required":
            continue
        if key not in new:
            yield f"{here} is gone"
        elif key == "range" and isinstance(value, list):
            if new[key][0] > value[0] or new[key][1] < value[1]:
                yield f"{here} was {value}, and is {new[key]}"
        elif key != "default" and isinstance(value, dict | list):
            yield from lost(value, new[key], here)
        elif new[key] != value:
            yield f"{here} was {value!r}, and is {new[key]!r}"
    for key, value in new.items():
        if key not in old and isinstance(value, dict) and value.get("required"):
            yield f"{place} needs the new {key}"


def declared():
    """All that can be known without a run."""
    root = typer.main.get_command(app)
    public = {name: getattr(bigenhance, name) for name in bigenhance.__all__}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    config = schema_of(Config)
    clusters = branches(config["properties"]["cluster"])
    pipeline = pipeline_schema()
    bare, with_keys = pipeline["properties"]["steps"]["items"]["anyOf"]
    return {
        "names": sorted(public),
        "functions": {n: _arguments(f) for n, f in public.items() if inspect.isfunction(f)},
        "classes": {name: _class(value) for name, value in classes.items()},
        "bigenhance.steps": {
            name: _for_step_authors(getattr(bigenhance.steps, name))
            for name in bigenhance.steps.__all__
        },
        "commands": {n: _flags(c) for n, c in {"bigenhance": root, **root.commands}.items()},
        "pipeline": _keys(pipeline),
        "steps": {name: _keys(step) for name, step in with_keys["properties"].items()},
        "steps without keys": bare["enum"],
        "config": _keys(config),
        "cluster": {kind: _keys(cluster) for cluster in clusters for kind in kinds(cluster)},
        "shipped": {kind: list(shipped(kind)) for kind in ("pipeline", "config")},
    }


def _default(required, value):
    plain = json.loads(json.dumps(value, default=repr)) if not required else None
    return {"required": True} if required else {"default": plain}


def _arguments(function):
    found = {}
    for position, (name, given) in enumerate(inspect.signature(function).parameters.items()):
        ways = {
            given.POSITIONAL_ONLY: [position],
            given.POSITIONAL_OR_KEYWORD: [position, "keyword"],
            given.KEYWORD_ONLY: ["keyword"],
        }.get(given.kind)
        if ways and name != "self":
            found[name] = {"as": ways, **_default(given.default is given.empty, given.default)}
    return found


def _class(kind):
    bases = [base.__name__ for base in kind.__mro__[1:-1]]
    return {"bases": bases, "arguments": _arguments(kind) if "__init__" in vars(kind) else {}}


def _for_step_authors(value):
    """A function's arguments, or a class's fields and public members."""
    if inspect.isfunction(value):
        return _arguments(value)
    if not inspect.isclass(value):
        return {}
    found = {}
    for kind in [kind for kind in value.__mro__ if kind.__module__.startswith("bigenhance")]:
        for name in [*inspect.get_annotations(kind), *vars(kind)]:
            member = getattr(value, name, None)
            if not name.startswith(("_", "model_")):
                found[name] = _arguments(member) if inspect.isroutine(member) else {}
    if is_dataclass(value) or issubclass(value, tuple):
        found["()"] = _arguments(value)
    return found


def _flags(command):
    found, position = {}, 0
    for given in command.params:
        default = _default(given.required, given.default)
        if given.param_type_name == "argument":
            position += 1
            found[f"argument {position}"] = default
        else:
            takes = ["nothing"] if given.is_flag else ["a value", *["repeats"] * given.multiple]
            name = next(flag for flag in given.opts if flag.startswith("--"))
            found[name] = {"as": list(given.opts), "takes": takes, **default}
    return found


def _keys(schema):
    found = {}
    for name, field in schema["properties"].items():
        options = branches(field)
        required = name in schema.get("required", ())
        tables = [option for option in options if "properties" in option]
        if len(tables) > 1:  # the clusters, which are listed by kind
            found[name] = {"default kind": field["default"]["kind"]}
            continue
        found[name] = {"takes": [value for option in options for value in _takes(option)]}
        # A section's default is the defaults of its keys.
        if not isinstance(field.get("default"), dict):
            found[name] |= _default(required, field.get("default"))
        for option in options:
            if option.get("type") in ("integer", "number") and "enum" not in option:
                low = option.get("minimum", option.get("exclusiveMinimum", -inf))
                high = option.get("maximum", option.get("exclusiveMaximum", inf))
                found[name]["range"] = [low, high]
        if tables:
            found[name]["keys"] = _keys(tables[0])
    return found


def _takes(option):
    """Its choices, or else its types."""
    if "enum" in option or "const" in option:
        return option.get("enum") or [option["const"]]
    types = option.get("type", "string")
    return [f"<{name}>" for name in ([types] if isinstance(types, str) else types)]


def observed(pipelines, folder, client):
    """What runs return: the hash of each pipeline's text, and the keys of records and summaries."""
    (folder / "frames").mkdir()
    for number in range(3):
        picture = np.random.default_rng(number).integers(20, 200, (16, 20, 3), np.uint8)
        tifffile.imwrite(folder / f"frames/{number}.tif", picture, photometric="rgb")
    (folder / "look.cube").write_text(LOOK)
    hashes, keys = {}, {}
    for number, text in enumerate(pipelines):
        (pipeline := folder / f"{number}.yaml").write_text(text)
        places = () if "path:" in text else (folder / "frames/0.tif", folder / f"{number}.zarr")
        record = bigenhance.run(pipeline, *places, client=None if number else client)
        hashes[text] = record["pipeline_hash"]
        _add_keys(record, "", keys)

    batch = {"steps": []}, folder / "frames", folder / "batch/{stem}.png"
    summary = bigenhance.run(*batch, client=client)
    (folder / "frames/bad.tif").write_text("not a picture")
    with pytest.raises(bigenhance.BatchError) as failed:
        bigenhance.run(*batch, client=client)
    failures = json.loads((folder / "batch/bigenhance-failures.json").read_text())
    return {
        "hashes": hashes,
        "record": keys,
        "summary": _add_keys(summary, "", {}),
        "summary of BatchError": _add_keys(failed.value.summary, "", {}),
        "bigenhance-failures.json": _add_keys(failures, "", {}),
    }


def _add_keys(value, place, found):
    """Gather the keys of each object in ``value``, by its place."""
    if isinstance(value, dict) and place not in _UNLISTED:
        for key, inner in value.items():
            if key not in (keys := found.setdefault(place or ".", [])):
                keys.append(key)
            _add_keys(inner, f"{place}.{key}", found)
    elif isinstance(value, list):
        for item in value:
            _add_keys(item, f"{place}[]", found)
    return found
