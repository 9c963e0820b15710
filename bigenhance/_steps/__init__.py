"""One module a method: its parameters and its recipe."""

from bigenhance._steps.ace import Ace
from bigenhance._steps.base import Step

STEPS: dict[str, type[Step]] = {step.name: step for step in (Ace,)}
