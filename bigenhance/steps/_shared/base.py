"""What a step is: declared parameters, and a recipe."""

from inspect import get_annotations
from math import inf
from statistics import geometric_mean
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from bigenhance._numerics.windows import Shape
from bigenhance.steps._shared.recipe import Image

_FINEST = 2.0  # pixels: the shortest length that a reduced copy can still show
_USUAL_LENGTH = 100  # pixels, in an image of one megapixel


class Keys(BaseModel):
    """A mapping that users write: no unknown keys, no silent conversions, no NaN."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class NamedFile(Keys):
    """A second file that a step or the input needs. Its path alone stands for `{file: PATH}`."""

    model_config = ConfigDict(json_schema_extra={"type": ["object", "string"]})

    file: str = Field(min_length=1)
    """The file, relative to the pipeline's file. Every worker must see it."""
    sha256: str | None = Field(default=None, pattern="^[0-9a-f]{64}$")
    """The file's digest, which is taken when the pipeline is read. If given, it must match."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, keys: Any) -> Any:
        return {"file": keys} if isinstance(keys, str) else keys

    @field_validator("file")
    @classmethod
    def _is_a_name(cls, file: str) -> str:
        return location(file)


def location(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise ValueError("must name a file or a folder")
    return text


class Restraint(Keys):
    """Every step has these keys, unless it gives one of the names a meaning of its own."""

    scope: Literal["image", "shot", "all"] = "image"
    """What one mapping serves: each image, each shot, or a whole reel, stack or batch."""
    strength: float = Field(default=1.0, ge=0, le=1)
    """How far the picture moves towards the step's result. 0 leaves it alone."""
    max_gain: float | None = Field(default=None, ge=1, json_schema_extra={"slider": [1, 10]})
    """The most that grain may be multiplied by. The strength is lowered until that holds."""
    keep_hue: bool = False
    """Act on the intensity alone, so that hues and tints stay."""
    keep_mean: bool = False
    """Give the result the input's mean brightness."""
    as_megapixels: float | None = Field(default=None, gt=0)
    """Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays."""


class Step(Restraint):
    """One method. Its fields are its keys in YAML and its arguments in Python."""

    name: ClassVar[str]
    # Raised when a correction changes its results, so that earlier outputs are recognised.
    revision: ClassVar[int] = 1
    # If true, a reduced copy gets no synthetic grain, since the step would act on its pattern.
    compares_neighbours: ClassVar[bool] = False
    # True if it uses ``Image.along``. Floats then get one black and white for all frames.
    compares_frames: ClassVar[bool] = False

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

    def solves_on_copy(self) -> bool:
        """Whether ``as_megapixels`` runs the recipe on a reduced copy, or only scales lengths."""
        return self.compares_neighbours

    def suited_megapixels(self) -> float:
        """Roughly the size of image that its lengths and thresholds in pixels are right for."""
        lengths = self.lengths().values()
        pixels = [length for length in lengths if not isinstance(length, str)]
        if not pixels or len(pixels) < len(lengths):
            return inf
        return (geometric_mean(pixels) / _USUAL_LENGTH) ** 2

    def lengths(self) -> dict[str, float | str]:
        """The values of the fields of type ``Length`` that are not None, by name."""
        fields = type(self).model_fields.items()
        names = (name for name, field in fields if _is_length(field.rebuild_annotation()))
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def restraint_keys(step: type[Step]) -> list[str]:
    """The keys of ``Restraint`` that a step has not taken for itself."""
    own = {key for c in step.__mro__ if issubclass(c, Step) for key in get_annotations(c)}
    return [key for key in Restraint.model_fields if key not in own]


def restraint_of(step: Step) -> Restraint:
    return Restraint(**{key: getattr(step, key) for key in restraint_keys(type(step))})


def joins_frames(step: Step) -> bool:
    return step.compares_frames or restraint_of(step).scope != "image"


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
