"""Pipelines and configs from a path, the name of a shipped file, or a mapping."""

import os
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from bigenhance._config.cluster import Config
from bigenhance._config.hints import did_you_mean
from bigenhance._config.overrides import override
from bigenhance._config.parse import parse
from bigenhance._config.paths import with_absolute_paths, with_digests
from bigenhance._config.pipeline import Origin, Pipeline
from bigenhance._config.script_steps import script_steps
from bigenhance._config.shipped import shipped
from bigenhance._config.shots import check_shots
from bigenhance._config.text import read_text
from bigenhance._config.tree import Node, from_python
from bigenhance._config.validate import Model, build
from bigenhance._errors import InputError
from bigenhance.steps._registry import STEPS
from bigenhance.steps._shared.base import Step

Spec = str | os.PathLike[str] | Mapping[str, Any]

_EXAMPLES = {"pipeline": "steps: [ace]", "config": "cluster: {kind: local}"}


def load_pipeline(
    spec: Spec | Pipeline | Node, overrides: Sequence[str] = (), *, reads_files: bool = True
) -> Pipeline:
    """A validated pipeline with absolute paths. Each override is `KEY=VALUE`.

    The files that it names are hashed, unless `reads_files` is false, as for a record's pipeline.
    """
    with STEPS.including(own := script_steps(spec)):
        root = _keys(Pipeline, spec, overrides)
        pipeline = _built(root, reads_files)
    return pipeline.with_script_code(own).with_origin(Origin(_name(spec), root))


def changed(pipeline: Pipeline, overrides: Sequence[str]) -> Pipeline:
    """The pipeline that `load_pipeline` gave, with more overrides. Its file is not read again."""
    root, own = pipeline.origin.written, pipeline.script_steps
    assert root
    with STEPS.including({name: pipeline.step_classes[name] for name in own}):
        result = _built(with_overrides(Pipeline, root, overrides), reads_files=True)
    return result.with_script_code(own).with_origin(pipeline.origin)


def _built(root: Node, reads_files: bool) -> Pipeline:
    root = with_digests(Pipeline, root) if reads_files else root
    pipeline = build(Pipeline, root)
    check_shots(pipeline, root)
    return pipeline


def _name(spec: Spec | Pipeline | Node) -> str | None:
    if isinstance(spec, Pipeline):
        return spec.origin.name
    return Path(spec).name if isinstance(spec, str | os.PathLike) else None


def load_config(spec: Spec | Config | None, overrides: Sequence[str] = ()) -> Config:
    """A validated config with absolute paths. None is a local cluster."""
    return build(Config, _keys(Config, {} if spec is None else spec, overrides))


def earlier_version(pipeline: Pipeline) -> str | None:
    """The name of an earlier release's shipped pipeline with these steps, if they have changed."""
    return next((name for name, steps in _earlier_steps().items() if steps == pipeline.steps), None)


@cache
def _earlier_steps() -> dict[str, tuple[Step, ...]]:
    every = {name: load_pipeline(path).steps for name, path in shipped("pipeline").items()}
    return {name: own for name, own in every.items() if own != every[name.partition("@")[0]]}


def keys_in(model: type[Model], text: str, path: Path) -> Node:
    """The keys in a file's text, with absolute paths. They are not validated."""
    if (root := parse(text, str(path))) is None:
        kind = model.__name__.lower()
        raise InputError(f"{path} is empty. The shortest {kind} is '{_EXAMPLES[kind]}'.")
    # A pipe, such as /dev/stdin, has no folder of its own.
    return with_absolute_paths(model, root, os.path.realpath(path.parent) if path.is_file() else "")


def _keys(model: type[Model], spec: Spec | Model | Node, overrides: Sequence[str]) -> Node:
    if isinstance(spec, str | os.PathLike):
        path = find_file(os.fspath(spec), kind := model.__name__.lower())
        root = keys_in(model, read_text(path, kind), path)
    else:
        root = spec if isinstance(spec, Node) else with_absolute_paths(model, from_python(spec))
    return with_overrides(model, root, overrides)


def with_overrides(model: type[Model], root: Node, overrides: Sequence[str]) -> Node:
    for text in [overrides] if isinstance(overrides, str) else overrides:
        root = with_absolute_paths(model, override(root, text))
    return root


def find_file(spec: str, kind: str) -> Path:
    """The path of a pipeline or a config: as it is given, or that of a shipped one."""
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
