"""Steps that are given as instances of the user's own classes, and belong to no package."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import PydanticSerializationError

from bigenhance._config.pipeline import Pipeline
from bigenhance._config.tree import MAX_DEPTH, from_python
from bigenhance._config.validate import build
from bigenhance._errors import InputError
from bigenhance.steps._registry import STEPS, is_valid_name
from bigenhance.steps._shared.base import Step


def script_steps(spec: Any) -> dict[str, type[Step]]:
    """The classes, by name, of the steps in a pipeline's mapping that no package offers."""
    found: dict[str, type[Step]] = {}
    for step in _instances(spec):
        kind, name = type(step), getattr(step, "name", None)
        subject = f"the step {kind.__name__}"
        if not isinstance(name, str) or not is_valid_name(name):
            raise InputError(
                f"{subject} needs a name of small letters, digits and underscores, "
                'which is no section of a pipeline. Write name: ClassVar[str] = "my_step"'
            )
        if name in STEPS and STEPS[name] is kind:
            continue
        if name in STEPS or found.setdefault(name, kind) is not kind:
            raise InputError(f"{subject} has the name of another step, {name!r}; give it its own")
        _check_keys(step, subject)
    return found


def _instances(value: Any, depth: int = 0) -> Iterator[Step]:
    if isinstance(value, Step):
        yield value
    elif isinstance(value, type) and issubclass(value, Step):
        raise InputError(f"the step {value.__name__} is a class; write {value.__name__}()")
    elif isinstance(value, Pipeline):
        yield from value.every_step
    elif isinstance(value, Mapping | list | tuple) and depth < MAX_DEPTH:
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _instances(part, depth + 1)


def _check_keys(step: Step, subject: str) -> None:
    """A step is made anew from its keys, which are also what is hashed and recorded."""
    try:
        step.model_dump_json()
    except PydanticSerializationError as error:
        raise InputError(f"{subject} has a key that JSON cannot hold: {error}") from None
    if build(type(step), from_python(step).value[step.name], step.name) != step:
        raise InputError(
            f"{subject} is not the same when it is made again from its keys. Keep all of its "
            "settings in fields, and let no validator change a value twice"
        )
