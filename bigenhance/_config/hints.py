"""The likely fix for a wrong key or value."""

import math
import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from bigenhance._config.cluster import Config, JobQueue, Local, Scheduler, Tls
from bigenhance._config.parse import NO_SPACE, NUMBER
from bigenhance._config.pipeline import Input, Output, Pipeline, Temporal
from bigenhance._config.schema import Schema, branches
from bigenhance._config.tree import Node
from bigenhance.steps._registry import STEPS
from bigenhance.steps._shared.base import Keys

_SPACE = "Put a space after the colon."
_COLON = "Write 'key: value', with a colon in place of '='."
_POINT = "Write decimals with a point, not a comma."
_SWITCHES = {"true": ("yes", "y", "on", "true", "1"), "false": ("no", "n", "off", "false", "0")}


def did_you_mean(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A question naming the closest choice, or nothing when none is close."""
    choices = list(choices)
    word = unicodedata.normalize("NFKC", word[:60]).lower()
    close = get_close_matches(word, choices, 1, cutoff) or [
        choice for choice in choices if len(word) > 2 and choice.startswith(word)
    ]
    return f"Did you mean '{close[0]}'?" if close else ""


def for_key(key: str, node: Node, known: list[str], root: type[Keys], noun: str = "keys") -> str:
    """The fix for `key`, which holds `node` and is not among `known`."""
    if re.match(NO_SPACE, key):
        return _SPACE
    if "=" in key:
        return _COLON
    if node.value is None and re.fullmatch(r"[0-9]+([eE][-+]?[0-9]+|%)?", key):
        return _POINT
    near = known
    if root is Pipeline and node.source and not node.line and "steps" in known:
        # The first key of a --set may also be a step, or belong to the config.
        near = [*known, *STEPS, *Config.model_fields]
    return (
        did_you_mean(key, known, 0.8)
        or _home(key, node, root)
        or did_you_mean(key, near)
        or f"The {noun} are: {', '.join(known) or 'none'}."
    )


def _home(key: str, node: Node, root: type[Keys]) -> str:
    """Where a real key belongs, when it was written somewhere else."""
    if root not in (Pipeline, Config):
        return ""
    if root is Pipeline and key in Config.model_fields:
        return "That key belongs in a config, which is given with -c."
    if root is Config and key in Pipeline.model_fields:
        return "That key belongs in a pipeline, which is the first argument, not in a config."
    if key in root.model_fields:
        return "It belongs at the top level, with no indentation."
    if root is Pipeline and key in STEPS:
        return f"It is a step: write '- {key}:' under 'steps'."
    for model, kind in ((Local, "local"), (Scheduler, "scheduler"), (JobQueue, "slurm")):
        if key in model.model_fields:
            if root is Pipeline:
                return f"It belongs in a config, as 'cluster.{key}'."
            others = " or another job queue" if model is JobQueue else ""
            return f"It belongs under 'cluster', with 'kind: {kind}'{others}."
    if root is Config and key in Tls.model_fields:
        return "It belongs under 'cluster.tls', with 'kind: scheduler'."
    sections: dict[str, type[Keys]] = {
        "input": Input,
        "temporal": Temporal,
        "output": Output,
        **STEPS,
    }
    homes = [
        name
        for name, model in sections.items()
        if key in (field.alias or spelled for spelled, field in model.model_fields.items())
    ]
    if not homes:
        return ""
    if root is Pipeline and node.line:
        return f"""It belongs under '{"' or '".join(homes)}'. Check its indentation."""
    return f"It is the pipeline's {' or '.join(f'{home}.{key}' for home in homes)}."


def for_value(node: Node, schema: Schema) -> str:
    """The fix for a value that `schema` does not allow, where its form suggests one."""
    value = node.plain()
    options = branches(schema)
    kinds = [option.get("type") for option in options]
    keys = [key for option in options for key in option.get("properties", ())]
    choices = [str(choice) for option in options for choice in option.get("enum", ())]
    if "boolean" in kinds:
        spelled = str(value).lower()
        return next((f"Write {word}." for word in _SWITCHES if spelled in _SWITCHES[word]), "")
    if isinstance(value, str) and re.match(NO_SPACE, value):
        return _SPACE
    if keys and isinstance(value, str) and re.match(r"\w+\s*=", value):
        return _COLON
    if keys:
        example = value if "path" in keys and isinstance(value, str) else "..."
        return f"Write it as {{{schema.get('required', keys)[0]}: {example[:60]}}}."
    if isinstance(value, str) and (hint := did_you_mean(value, choices) or _text(value, kinds)):
        return hint
    if "array" in kinds and not isinstance(value, list) and "number" not in kinds:
        return "Put the items in [brackets], or start each one's line with '- '."
    if isinstance(value, list) and "array" in kinds:
        doubled = len(value) > 2 and all(type(item) is int for item in value)
        return _POINT if doubled else ""
    if isinstance(value, float) and not math.isfinite(value):
        return "It must be finite."
    if isinstance(value, float) and "integer" in kinds and value.is_integer():
        return f"Write {value:.0f}."
    if isinstance(value, int | float) and "string" in kinds and "number" not in kinds:
        return "" if choices else "Put it in quotes."
    return ""


def _text(value: str, kinds: list[Any]) -> str:
    value = value.strip()
    if "null" in kinds and value.lower() in ("none", "nil", "null", "auto", "no", "off"):
        return "For no value, write null."
    if "number" not in kinds and "integer" not in kinds:
        return ""
    if re.fullmatch(NUMBER, value):
        return "Remove the quotes."
    grouped = re.fullmatch(r"[0-9]{1,3}([,_'\s][0-9]{3})+", value)
    if grouped and ("number" not in kinds or "," not in value):
        return f"Write {re.sub('[^0-9]', '', value)}."
    if "," in value and re.fullmatch(rf"{NUMBER}\s*%?", value.replace(",", ".")):
        return _POINT
    if re.match(NUMBER, value) and "string" not in kinds:
        return "Write the number alone."
    return ""
