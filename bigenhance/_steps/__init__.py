"""One module a method: its parameters and its recipe."""

from bigenhance._steps.ace import Ace
from bigenhance._steps.base import Step
from bigenhance._steps.color_balance import ColorBalance
from bigenhance._steps.equalize import Equalize
from bigenhance._steps.hue_contrast import HueContrast
from bigenhance._steps.retinex import Retinex
from bigenhance._steps.screened_poisson import ScreenedPoisson
from bigenhance._steps.transfer import Transfer

STEPS: dict[str, type[Step]] = {
    step.name: step
    for step in (Ace, ScreenedPoisson, Retinex, HueContrast, ColorBalance, Equalize, Transfer)
}
