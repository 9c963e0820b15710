"""Checks a pipeline's ``shots`` against each other and against its steps."""

from dataclasses import replace
from itertools import pairwise

from bigenhance._config.pipeline import Pipeline, step_keys
from bigenhance._config.tree import Node, from_python
from bigenhance._config.validate import build


def check_shots(pipeline: Pipeline, root: Node) -> None:
    """Raise an error that names the line of the fault, if there is one."""
    names = [step.name for step in pipeline.steps]
    for n, shot in enumerate(pipeline.shots):
        for name in shot.set or ():
            written = root.value["shots"].value[n].value["set"].value[name]
            if name not in names:
                listed = ", ".join(names) or "none"
                raise written.error(f"shots[{n}].set has '{name}', but the steps are: {listed}.")
            for step in (step for step in pipeline.steps if step.name == name):
                before = from_python(step_keys(step)).value
                keys = {key: replace(written, value=own.value) for key, own in before.items()}
                merged = replace(written, value=keys | written.value)
                build(type(step), merged, f"shots[{n}].set.{name}")
    ordered = sorted(enumerate(shot.frames for shot in pipeline.shots), key=lambda pair: pair[1])
    for (one, (_, last)), (other, (first, _)) in pairwise(ordered):
        if first <= last:
            place = root.value["shots"].value[other]
            raise place.error(f"frame {first} is in both shots[{one}] and shots[{other}].")
