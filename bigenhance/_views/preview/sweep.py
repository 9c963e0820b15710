"""`--sweep KEY=A,B,C`: a validated pipeline for each combination of values."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

from bigenhance._config.load import load_pipeline
from bigenhance._config.overrides import split_overrides
from bigenhance._config.pipeline import Pipeline
from bigenhance._errors import InputError

MOST_RESULTS = 36
_UNSEEN = re.compile(r"(output|temporal)\b|input$|input\.(path|sequence|absent_chunks)\b")
_TOKEN = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|.""", re.DOTALL)


@dataclass(frozen=True)
class Variant:
    settings: tuple[str, ...]  # as KEY=VALUE, one for each sweep
    pipeline: Pipeline

    @property
    def label(self) -> tuple[str, ...]:
        return self.settings or ("after",)

    def own(self, notices: Sequence[str]) -> list[str]:
        """The notices, each with this variant's settings."""
        which = f"with {' and '.join(self.settings)}, " if self.settings else ""
        return [which + notice for notice in notices]


def variants(pipeline: Any, overrides: Sequence[str], sweeps: Sequence[str]) -> list[list[Variant]]:
    """A table: the first of two sweeps gives the rows, and the last sweep the columns."""
    if len(sweeps) > 2:
        raise InputError(
            f"--sweep is given {len(sweeps)} times, but a table has rows and columns only; "
            "fix the other keys with --set"
        )
    axes = [_settings(text) for text in sweeps]
    if (count := prod(map(len, axes))) > MOST_RESULTS:
        raise InputError(
            f"--sweep asks for {count:,} results, past the limit of {MOST_RESULTS}; "
            "try fewer values, then sweep again around the best"
        )
    if len({axis[0].partition("=")[0] for axis in axes}) < len(axes):
        raise InputError("--sweep is given the same key twice; list all its values in one")
    is_file = not isinstance(pipeline, Mapping)
    if count > 1 and is_file and os.path.exists(pipeline) and not os.path.isfile(pipeline):
        raise InputError(f"a sweep reads its pipeline for each value, so {pipeline} must be a file")
    found = [_variant(pipeline, overrides, settings) for settings in product(*axes)]
    columns = len(axes[-1]) if axes else 1
    return [found[start : start + columns] for start in range(0, count, columns)]


def _settings(text: str) -> list[str]:
    """Split a sweep into KEY=VALUE settings. Commas in brackets or quotes belong to a value."""
    key, _, listed = (part.strip() for part in text.partition("="))
    values: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(listed):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth == 0:
            values.append([])
        else:
            values[-1].append(token)
    written = ["".join(value).strip() for value in values]
    if not key or not all(written):
        raise InputError(f"--sweep {text}: write KEY=A,B,C, such as ace.alpha=3,5,8")
    return [f"{key}={value}" for value in written]


def _variant(pipeline: Any, overrides: Sequence[str], settings: tuple[str, ...]) -> Variant:
    try:
        for setting in settings:
            if _UNSEEN.match(key := setting.partition("=")[0]) or split_overrides([setting])[1]:
                raise InputError(
                    f"--sweep {key}: a preview cannot compare values of that key; "
                    "sweep a step's key, such as ace.alpha, or use --set"
                )
        return Variant(settings, load_pipeline(pipeline, [*overrides, *settings]))
    except InputError as error:
        message = str(error)
        for setting in settings:
            message = message.replace(f"--set {setting}", f"--sweep {setting}")
        raise InputError(message) from None
