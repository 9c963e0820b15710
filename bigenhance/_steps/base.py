"""What a step is: declared parameters, and a recipe."""

from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, ConfigDict, PlainValidator, WithJsonSchema

from bigenhance._numerics.windows import Shape
from bigenhance._steps.recipe import Image


class Keys(BaseModel):
    """A mapping that users write: no unknown keys, no silent conversions, no NaN."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Step(Keys):
    """One method. Its fields are its keys in YAML and its arguments in Python."""

    name: ClassVar[str]

    def recipe(self, image: Image) -> Image:
        """Declare the method's passes and solves, and return its result on the 0..1 scale."""
        raise NotImplementedError


def _length(value: Any) -> float | str:
    share = isinstance(value, str) and value.strip().endswith("%")
    try:
        number = float(value.strip()[:-1]) if share else value
        valid = not isinstance(number, bool) and 0 < number < 1e12
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError("must be pixels above 0 (25) or a share of the short side (5%)")
    return f"{number:.15g}%" if share else float(number)


Length = Annotated[
    float | str,
    PlainValidator(_length),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "number", "exclusiveMinimum": 0},
                {"type": "string", "pattern": r"^\s*[0-9.eE+-]+\s*%\s*$"},
            ]
        }
    ),
]


def in_pixels(length: float | str, image: Shape) -> float:
    """A length given in pixels, or as a percentage of the short side."""
    return float(length[:-1]) / 100 * min(image) if isinstance(length, str) else length
