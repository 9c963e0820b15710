"""Automatic Color Enhancement (Getreuer 2012)."""

from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from bigenhance._steps.base import Length, Step


class Ace(Step):
    """Automatic Color Enhancement (Getreuer 2012): local contrast and a neutral colour balance."""

    name: ClassVar[str] = "ace"

    alpha: float = Field(5.0, ge=1)
    """The slope. Higher is stronger; the limit is a local histogram equalisation."""
    weight: Literal["inverse_distance", "uniform", "gaussian"] = "inverse_distance"
    """How a pixel's influence falls with distance."""
    sigma: Length | None = None
    """The Gaussian weight's deviation: pixels, or a share of the short side such as `5%`."""
    method: Literal["grid", "levels", "polynomial"] = "grid"
    """`grid` is the fastest and the most accurate. The others are the paper's sections 5 and 4."""
    levels: int | None = Field(None, ge=2, le=65536)
    """Intensity levels: 8 for `levels`. `grid` picks its own, and takes this as the least."""
    cells: int | None = Field(None, ge=1)
    """The least number of grid cells on the short side. `grid` picks its own."""
    degree: int = Field(9, ge=1, le=15)
    """The odd degree of `polynomial`."""
    normalize: Literal["stretch", "gray_world"] = "stretch"
    """`stretch` fills the range (eq. 4); `gray_world` puts a response of zero at mid-grey."""

    @field_validator("degree")
    @classmethod
    def _odd(cls, degree: int) -> int:
        if degree % 2 == 0:
            raise ValueError(f"must be odd, such as {degree + 1}")
        return degree

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.weight == "gaussian" and self.sigma is None:
            raise ValueError("needs 'sigma' with 'weight: gaussian', such as 'sigma: 5%'")
        if self.weight != "gaussian" and self.sigma is not None:
            raise ValueError("uses 'sigma' only with 'weight: gaussian'. Add that, or remove it")
        return self
