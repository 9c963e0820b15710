"""How a record's pipeline and steps differ from those that are asked for now, in words."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

from bigenhance._config.hashing import NOT_PIXELS, pipeline_hash, pixel_keys
from bigenhance._config.load import earlier_version, load_pipeline
from bigenhance._config.pipeline import Pipeline
from bigenhance._config.shipped import shipped
from bigenhance._errors import InputError
from bigenhance._outputs.record import Record, recorded_pipeline, revision_in
from bigenhance.steps._registry import packages
from bigenhance.steps._shared.base import Restraint

_MOST_NAMED, _LONGEST_VALUE = 3, 80
_SHARED_DEFAULTS = Restraint().model_dump(mode="json")  # which a step's keys leave out


class Difference(NamedTuple):
    kind: str  # short, and the same for many outputs
    reason: str
    is_correction: bool = False  # whether the software changed, and not what the user asked for


_CORRECTED = Difference(
    "the pipeline was corrected", "it was made before its pipeline was corrected", True
)


class Comparison:
    """Compares records with one pipeline. Each recorded pipeline is loaded once, if at all."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self._by_hash: dict[str, Difference | None] = {}

    @cached_property
    def hash(self) -> str:
        return pipeline_hash(self.pipeline)

    @cached_property
    def _packages(self) -> dict[str, dict[str, str]]:
        return packages(self.pipeline.step_classes)

    def of_keys(self, record: Record) -> Difference | None:
        if (recorded := record["pipeline_hash"]) == self.hash:
            return None
        if recorded not in self._by_hash:
            self._by_hash[recorded] = _of_keys(record, self.pipeline)
        return self._by_hash[recorded]

    def of_code(self, record: Record) -> Difference | None:
        for step in self.pipeline.every_step:
            if (was := revision_in(record, step.name)) < step.revision:
                reason = f"it was made before {step.name} was corrected"
                return Difference(f"{step.name} was corrected", reason, True)
            if was > step.revision:
                reason = f"the revision of {step.name} was {was}, and is {step.revision}"
                return Difference(f"{step.name} has an earlier revision", reason, True)
        for name, now in self._packages.items():
            if (before := record.get("step_packages", {}).get(name, now)) != now:
                old, new = ("{package} {version}".format(**each) for each in (before, now))
                reason = f"the package of its step {name} was {old}, and is {new}"
                return Difference(f"the package of {name} changed", reason, True)
        return None


def _of_keys(record: Record, pipeline: Pipeline) -> Difference | None:
    keys, note = record["pipeline"], ""
    if scripted := record.get("script_steps"):
        for name, digest in pipeline.script_steps.items():
            if scripted.get(name, digest) != digest:
                reason = f"the code of its step {name}, or a value that the code uses, has changed"
                return Difference(f"the code of {name} changed", reason)
    else:
        try:
            recorded = recorded_pipeline(record)
        except InputError:
            return Difference("another version made it", "another version of bigenhance made it")
        if pixel_keys(recorded) == pixel_keys(pipeline):
            return None
        if _is_earlier_version(recorded, pipeline):
            return _CORRECTED
        keys = _dump(recorded)
        if recorded.steps != pipeline.steps and (called := earlier_version(recorded)):
            note = f"; it was made by an earlier release's pipeline, which is now called {called}"
    found = list(_differences(keys, _dump(pipeline)))
    if not found:
        return Difference("the pipeline changed", "its pipeline differs")
    reasons = [difference.reason for difference in found[:_MOST_NAMED]]
    if more := len(found) - len(reasons):
        reasons.append(f"and {more:,} more")
    return Difference(found[0].kind, "; ".join(reasons) + note)


def _dump(pipeline: Pipeline) -> dict[str, Any]:
    return pipeline.model_dump(mode="json", by_alias=True)


def _differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[Difference]:
    old, new = ([name for step in keys["steps"] for name in step] for keys in (before, now))
    if old != new:
        yield Difference("the steps changed", _of_steps(old, new))
    for n, name in enumerate(new if old == new else ()):
        was, wanted = (_SHARED_DEFAULTS | keys["steps"][n][name] for keys in (before, now))
        yield from _of_values(name if new.count(name) == 1 else f"steps.{n}", was, wanted)
    for part in (part for part in now if part != "steps"):
        yield from _of_values(part, before.get(part), now[part])


def _of_steps(old: list[str], new: list[str]) -> str:
    changes = {"added": Counter(new) - Counter(old), "removed": Counter(old) - Counter(new)}
    said = [f"the step {name} was {verb}" for verb, names in changes.items() for name in names]
    return ", and ".join(said) or f"the steps were in the order {_text(old)}, and are {_text(new)}"


def _of_values(key: str, old: Any, new: Any) -> Iterator[Difference]:
    if isinstance(old, dict) and isinstance(new, dict):
        skipped = NOT_PIXELS.get(key, ())
        if "sha256" in old and "sha256" in new:
            skipped = "file", "sha256"
            if old["sha256"] != new["sha256"]:
                yield _of_files(key, *(PurePath(named["file"]).name for named in (old, new)))
        for name in (name for name in new | old if name not in skipped):
            yield from _of_values(f"{key}.{name}", old.get(name), new.get(name))
    elif _are_sections(old) and _are_sections(new) and len(old) == len(new):
        for n, pair in enumerate(zip(old, new, strict=True)):
            yield from _of_values(f"{key}.{n}", *pair)
    elif old != new:
        yield Difference(f"{key} changed", f"{key} was {_text(old)}, and is {_text(new)}")


def _are_sections(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _of_files(key: str, old: str, new: str) -> Difference:
    change = f"{new}, has changed" if old == new else f"which was {old}, is {new}"
    return Difference(f"the file of {key} changed", f"the file of {key}, {change}")


def _text(value: Any) -> str:
    """A value as a user would write it."""
    if isinstance(value, dict) and "sha256" in value:
        return PurePath(value["file"]).name
    if isinstance(value, list):
        text = f"[{', '.join(map(_text, value))}]"
    elif isinstance(value, str | float):
        text = value if isinstance(value, str) else repr(value).removesuffix(".0")
    else:
        text = json.dumps(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def _is_earlier_version(recorded: Pipeline, pipeline: Pipeline) -> bool:
    """Whether the two are one shipped pipeline, before and after it was corrected."""
    was, now = _flat(recorded), _flat(pipeline)
    with suppress(InputError):
        for old, new in _corrections():
            # Keys that the user set may be anything, if they are the same.
            changed = {key for key in old | new if old.get(key) != new.get(key)}
            if was["steps"] == old["steps"] and all(
                (was.get(key), now.get(key)) == (old.get(key), new.get(key))
                if key in changed
                else was.get(key) == now.get(key)
                for key in was | now
            ):
                return True
    return False


@cache
def _corrections() -> list[tuple[dict[str, Any], dict[str, Any]]]:
    names = (name for name in shipped("pipeline") if name.endswith("@2"))
    return [(_flat(load_pipeline(name)), _flat(load_pipeline(name[:-2]))) for name in names]


def _flat(pipeline: Pipeline) -> dict[str, Any]:
    """The steps' names, and every other value that decides the pixels by its path."""
    keys = pixel_keys(pipeline)
    found = {"steps": [[*step] for step in keys["steps"]]}
    sections = {f"steps.{n}": own for n, step in enumerate(keys["steps"]) for own in step.values()}
    for name, section in ({k: v for k, v in keys.items() if k != "steps"} | sections).items():
        inner = section if isinstance(section, dict) else {"": section}
        found |= {f"{name}.{key}": value for key, value in inner.items()}
    return found
