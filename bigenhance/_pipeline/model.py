"""The keys of a pipeline: what happens to the pixels."""

from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    Strict,
    TypeAdapter,
    WithJsonSchema,
    field_validator,
)
from pydantic_core import PydanticCustomError

from bigenhance._steps import STEPS
from bigenhance._steps.base import Keys, Step


def _location(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise ValueError("must name a file or a folder")
    return text


def _holds_tuple(annotation: Any) -> bool:
    return get_origin(annotation) is tuple or any(map(_holds_tuple, get_args(annotation)))


def with_tuples(model: type[Keys], keys: dict[str, Any]) -> dict[str, Any]:
    """Lists as tuples where `model` wants them: YAML has none, and strict models do not convert."""
    wanted = {
        f.alias or name for name, f in model.model_fields.items() if _holds_tuple(f.annotation)
    }
    return {k: tuple(v) if k in wanted and isinstance(v, list) else v for k, v in keys.items()}


def _read_step(written: Any) -> Step:
    if isinstance(written, Step):
        return written
    if isinstance(written, str):
        written = {written: None}
    if not isinstance(written, dict) or len(written) != 1 or not written.keys() <= STEPS.keys():
        raise PydanticCustomError("step", "must be one of: " + ", ".join(STEPS))
    [(name, keys)] = written.items()
    step = STEPS[name]
    keys = with_tuples(step, keys) if isinstance(keys, dict) else or_empty(keys)
    # Validating under the step's name puts that name in the path of an error.
    return TypeAdapter(dict[str, step]).validate_python({name: keys})[name]  # type: ignore[valid-type]


def _write_step(step: Step, info: SerializationInfo) -> dict[str, Any]:
    return {step.name: step.model_dump(mode=info.mode, by_alias=info.by_alias)}


def or_empty(keys: Any) -> Any:
    return {} if keys is None else keys


Location = Annotated[
    str, AfterValidator(_location), WithJsonSchema({"type": "string", "minLength": 1})
]
AnyStep = Annotated[
    Step,
    PlainValidator(_read_step),
    PlainSerializer(_write_step),
    WithJsonSchema({"title": "step"}),
]


class Input(Keys):
    """The image to read, and whatever its file does not say about it."""

    path: Location | None = None
    """The image, relative to the pipeline's file. `-i` overrides it."""
    variable: str | None = None
    """The array to read from a dataset that holds several."""
    dims: Annotated[tuple[str, ...], Strict(False), Field(min_length=2)] | None = None
    """The names of the axes in their stored order, such as `[c, y, x]`."""
    range: Annotated[tuple[float, float], Strict(False)] | None = None
    """The values of black and white, as `[low, high]`."""
    nodata: float | None = None
    """The value that marks a missing sample."""
    alpha_channel: bool | None = None
    """Whether the last channel is opacity, which passes through unchanged."""
    absent_chunks: Literal["fill", "error"] = "fill"
    """A zarr chunk that is not stored reads as the fill value, with a notice, or stops the run."""

    @field_validator("dims")
    @classmethod
    def _distinct(cls, dims: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if dims and len(set(dims)) < len(dims):
            raise ValueError("must name each axis once")
        return dims

    @field_validator("range")
    @classmethod
    def _rising(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds and bounds[0] >= bounds[1]:
            raise ValueError("must be [low, high] with low below high")
        return bounds


class Output(Keys):
    """The image to write."""

    path: Location | None = None
    """The result, relative to the pipeline. Its suffix picks the format. `-o` overrides it."""
    dtype: Literal["uint8", "uint16", "float32", "float64"] | None = None
    """The sample type, by default the input's. Floats hold 0 to 1."""
    tile: int = Field(default=2048, ge=8, le=16384)
    """The side, in pixels, of the square that one task owns."""
    md5: bool = False
    """Write an MD5 manifest beside a file, as well as the SHA-256 one."""


class Pipeline(Keys):
    """What happens to the pixels."""

    input: Annotated[Input, BeforeValidator(or_empty)] = Input()
    """The image to read."""
    steps: Annotated[tuple[AnyStep, ...], Strict(False)]
    """The methods to apply, in order. `[]` only converts the image."""
    output: Annotated[Output, BeforeValidator(or_empty)] = Output()
    """The image to write."""
