"""One module a method: its parameters and its recipe."""

from bigenhance.steps._ace.step import Ace
from bigenhance.steps._color_balance import ColorBalance
from bigenhance.steps._equalize import Equalize
from bigenhance.steps._hue_contrast.step import HueContrast
from bigenhance.steps._retinex.step import Retinex
from bigenhance.steps._screened_poisson import ScreenedPoisson
from bigenhance.steps._shared.base import Step
from bigenhance.steps._transfer import Transfer

STEPS: dict[str, type[Step]] = {
    step.name: step
    for step in (Ace, ScreenedPoisson, Retinex, HueContrast, ColorBalance, Equalize, Transfer)
}
