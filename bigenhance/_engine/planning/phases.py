"""The few phases that a user is shown, in place of a plan's many stages."""

import logging
from collections.abc import Iterable

_WORDS = {
    "input-digest": "hash the input",
    "input-borders": "find the picture",
    "input-gaps": "find missing samples",
    "input-cuts": "find the cuts",
    "input-unpack": "unpack the input",
    "enhance": "write",
    "count-before": "measure the input",
    "count-after": "measure the output",
}
_SWEEPS = {"pool": "measure the reel", "steady": "follow each shot"}


def phases(stages: Iterable[str]) -> dict[str, str]:
    """The phase of each stage, given in order. Under ``--verbose``, each is a phase of its own."""
    if logging.getLogger("bigenhance").isEnabledFor(logging.DEBUG):
        return {stage: stage for stage in stages}
    found: dict[str, str] = {}
    phase = ""
    for stage in stages:
        step, is_a_steps, _ = stage.partition("-")
        word, is_numbered, _ = stage.partition(" ")
        if stage in _WORDS or stage == "write":
            phase = _WORDS.get(stage, stage)
        elif phase in ("write", "finish the output"):
            phase = "finish the output"
        elif is_numbered and word in _SWEEPS:
            phase = _SWEEPS[word]
        elif not is_a_steps:
            phase = stage
        elif step == "input":
            phase = "measure the input"
        elif step != "grain" or not phase:  # that check of the result goes with the last step
            phase = f"measure for {step}"
        found[stage] = phase
    return found


def is_solve(stage: str) -> bool:
    """Whether a stage reads no pixels. Its tasks are so brief that they would upset an estimate."""
    return stage.partition(" ")[0].endswith("-solve")
