"""What a step is: declared parameters, and a recipe."""

from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, PlainValidator, WithJsonSchema

from bigenhance._numerics.windows import Shape
from bigenhance.steps._shared.recipe import Image

_FINEST = 2.0  # pixels: the shortest length that a reduced copy can still show


class Keys(BaseModel):
    """A mapping that users write: no unknown keys, no silent conversions, no NaN."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Step(Keys):
    """One method. Its fields are its keys in YAML and its arguments in Python."""

    name: ClassVar[str]
    # If true, a reduced copy gets no synthetic grain, since the step would act on its pattern.
    compares_neighbours: ClassVar[bool] = False

    def recipe(self, image: Image) -> Image:
        """Declare the method's passes and solves, and return its result on the 0..1 scale."""
        raise NotImplementedError

    def savings(self) -> list[str]:
        """Changes to its keys that would save memory, as advice such as "lower ace.levels"."""
        return []

    def reduced(self, factor: float) -> Self:
        """The step that looks the same on an image whose sides are ``factor`` times shorter."""
        pixels = {name: n for name, n in self.lengths().items() if not isinstance(n, str)}
        return self.model_copy(update={name: n / factor for name, n in pixels.items()})

    def caveat(self, factor: float, image: Shape) -> str | None:
        """Why ``reduced`` may not look like this step on the full ``image``, if it may not."""
        for name, length in self.lengths().items():
            if in_pixels(length, image) < _FINEST * factor:
                return f"{self.name}.{name} acts on finer detail than a reduced copy has"
        return None

    def lengths(self) -> dict[str, float | str]:
        """The values of the fields of type ``Length`` that are not None, by name."""
        fields = type(self).model_fields.items()
        names = (name for name, field in fields if _is_length(field.rebuild_annotation()))
        return {name: value for name in names if (value := getattr(self, name)) is not None}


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


def _is_length(annotation: Any) -> bool:
    return getattr(annotation, "func", None) is _length or any(
        map(_is_length, get_args(annotation))
    )


def in_pixels(length: float | str, image: Shape) -> float:
    """A length given in pixels, or as a percentage of the short side."""
    return float(length[:-1]) / 100 * min(image) if isinstance(length, str) else length
