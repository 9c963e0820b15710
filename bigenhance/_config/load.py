"""Pipelines and configs from a path, the name of a shipped file, or a mapping."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bigenhance._config.cluster import Config, Tls
from bigenhance._config.hints import did_you_mean
from bigenhance._config.overrides import override
from bigenhance._config.parse import parse
from bigenhance._config.pipeline import Pipeline
from bigenhance._config.shipped import shipped
from bigenhance._config.shots import check_shots
from bigenhance._config.text import read_text
from bigenhance._config.tree import Node, from_python
from bigenhance._config.validate import Model, build
from bigenhance._errors import InputError

Spec = str | os.PathLike[str] | Mapping[str, Any]

_EACH = "*"  # item of a list
_IF_A_FILE = "."  # the value is a path only if it has a suffix
_LOCATIONS = (
    ("input", "path"),
    ("output", "path"),
    ("temporal", "cuts", _IF_A_FILE),
    ("steps", _EACH, "lut", "file"),
    ("shots", _EACH, "steps", _EACH, "lut", "file"),
    ("shots", _EACH, "set", "lut", "file"),
    ("scratch",),
    ("cluster", "log_directory"),
    *(("cluster", "tls", key) for key in Tls.model_fields),
)
_EXAMPLES = {"pipeline": "steps: [ace]", "config": "cluster: {kind: local}"}


def load_pipeline(spec: Spec | Pipeline, overrides: Sequence[str] = ()) -> Pipeline:
    """A validated pipeline with absolute paths. Each override is `KEY=VALUE`."""
    return _load(Pipeline, spec, overrides)


def load_config(spec: Spec | Config | None, overrides: Sequence[str] = ()) -> Config:
    """A validated config with absolute paths. None is a local cluster."""
    return _load(Config, {} if spec is None else spec, overrides)


def earlier_version(pipeline: Pipeline) -> str | None:
    """The name of the shipped pipeline of an earlier release that has these steps, if any does."""
    earlier = ((name, path) for name, path in shipped("pipeline").items() if "@" in name)
    return next((n for n, path in earlier if load_pipeline(path).steps == pipeline.steps), None)


def _load(model: type[Model], spec: Spec | Model, overrides: Sequence[str]) -> Model:
    kind = model.__name__.lower()
    root: Node | None
    folder = ""
    if isinstance(spec, str | os.PathLike):
        path = _find(os.fspath(spec), kind)
        root = parse(read_text(path, kind), str(path))
        if root is None:
            raise InputError(f"{path} is empty. The shortest {kind} is '{_EXAMPLES[kind]}'.")
        # A pipe, such as /dev/stdin, has no folder of its own.
        folder = os.path.realpath(path.parent) if path.is_file() else ""
    else:
        root = from_python(spec)
    for text in overrides:
        root = override(root, text)
    for keys in _LOCATIONS:
        root = _absolute(root, keys, folder)
    loaded = build(model, root)
    if isinstance(loaded, Pipeline):
        check_shots(loaded, root)
    return loaded


def _find(spec: str, kind: str) -> Path:
    path = os.path.expanduser(spec)
    names = shipped(kind)
    if os.path.exists(path) and not os.path.isdir(path):
        return Path(path)
    if spec in names:
        return names[spec]
    if os.path.isdir(path):
        raise InputError(f"{spec} is a folder, not a {kind} file. An image goes after -i.")
    if kind == "pipeline" and spec in shipped("config"):
        hint = "That is a config, which is given with -c."
    elif kind == "config" and spec in shipped("pipeline"):
        hint = "That is a pipeline, which is the first argument."
    else:
        hint = did_you_mean(Path(spec).stem, names)
    raise InputError(
        f"{spec!r} is neither a file nor a shipped {kind} ({', '.join(names)}). {hint}".strip()
    )


def _absolute(node: Node, keys: Sequence[str], folder: str) -> Node:
    """`node` with the path under `keys` made absolute, from `folder` if a file gave it."""
    value = node.value
    if keys and keys[0] == _IF_A_FILE:
        return _absolute(node, (), folder) if isinstance(value, str) and "." in value else node
    if keys and keys[0] == _EACH and isinstance(value, list):
        return replace(node, value=[_absolute(item, keys[1:], folder) for item in value])
    if keys:
        if not isinstance(value, dict) or keys[0] not in value:
            return node
        return replace(node, value={**value, keys[0]: _absolute(value[keys[0]], keys[1:], folder)})
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        return node
    if re.match(r"[A-Za-z][\w+.:-]+://", value):
        return node
    path = os.path.join(folder if node.line else "", os.path.expanduser(value))
    absolute = os.path.abspath(path)
    # A trailing slash marks an output that does not exist yet as a folder.
    return replace(node, value=os.path.join(absolute, "") if value.endswith("/") else absolute)
