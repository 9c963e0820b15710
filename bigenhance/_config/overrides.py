"""Applies `--set KEY=VALUE` to a pipeline or a config."""

import re
from collections.abc import Sequence
from dataclasses import replace

from bigenhance._config.cluster import Config
from bigenhance._config.parse import parse
from bigenhance._config.tree import Node
from bigenhance.steps._registry import STEPS


def split_overrides(overrides: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split overrides into the pipeline's and the config's, by their top-level key."""
    for_config = [text for text in overrides if _read(text)[0][0] in Config.model_fields]
    return [text for text in overrides if text not in for_config], for_config


def override(root: Node, text: str) -> Node:
    """A copy of `root` with one key set. Mappings on the way to it are made as needed."""
    keys, new = _read(text)
    if not isinstance(root.value, dict):
        return root
    if keys[0] in STEPS:
        keys = ["steps", *keys]
    if keys[0] == "steps" and len(keys) > 1:
        steps = root.value.get("steps")
        if not steps or not isinstance(steps.value, list):
            raise new.error("there is no list of 'steps' to change.")
        keys = ["steps", *_step_keys(steps.value, keys[1:], new)]
    return _put(root, keys, new, [])


def _read(text: str) -> tuple[list[str], Node]:
    here = Node(None, f"--set {text}")
    key, equals, value = text.partition("=")
    keys = re.sub(r"\[([0-9]+)\]", r".\1", key.strip()).split(".")
    if not equals or not all(re.fullmatch(r"[\w-]{1,60}", part) for part in keys):
        raise here.error("write KEY=VALUE, such as ace.alpha=6 or output.tile=1024.")
    here.within_limits(len(keys))
    if re.match(r"""([^'"]*\s)?#""", value):
        raise here.error("'#' would start a comment. Put the value in quotes: KEY=\"'a #1.tif'\".")
    return keys, parse(value, here.source, numbered=False) or here


def _step_keys(steps: list[Node], keys: list[str], new: Node) -> list[str]:
    """Complete a path that gives a step's index or its name, so that it starts with both."""
    names = [
        next(iter(step.value), "") if isinstance(step.value, dict) else str(step.value)
        for step in steps
    ]
    first, *rest = keys
    if first.isdecimal():
        name = names[_index(steps, first, new, "steps")]
        if rest and rest[0] in STEPS and rest[0] != name:
            raise new.error(f"steps[{first}] is '{name}', not '{rest[0]}'.")
        return keys if not rest or rest[0] == name else [first, name, *rest]
    found = [index for index, name in enumerate(names) if name == first]
    if not found:
        listed = ", ".join(names) or "none"
        raise new.error(f"the pipeline has no step '{first}'. Its steps are: {listed}.")
    if len(found) > 1:
        choices = " or ".join(".".join(["steps", str(index), *rest]) for index in found)
        raise new.error(f"the pipeline has {len(found)} '{first}' steps. Write {choices}.")
    return [str(found[0]), *keys]


def _index(items: list[Node], key: str, new: Node, name: str) -> int:
    if not key.isdecimal() or int(key) >= len(items):
        raise new.error(f"{name} has no item {key}. It has {len(items)}, numbered from 0.")
    return int(key)


def _put(node: Node, keys: list[str], new: Node, passed: list[str]) -> Node:
    if not keys:
        return new
    key, *rest = keys
    if isinstance(node.value, list):
        items = list(node.value)
        index = _index(items, key, new, ".".join(passed))
        items[index] = _put(items[index], rest, new, [*passed, key])
        return replace(node, value=items)
    # A bare step name stands for that step with no keys.
    entries = {} if node.value is None or node.value == key else node.value
    if not isinstance(entries, dict):
        raise new.error(f"{'.'.join(passed)} is a single value, with no key '{key}'.")
    child = entries.get(key, replace(new, value=None))
    return replace(node, value={**entries, key: _put(child, rest, new, [*passed, key])})
