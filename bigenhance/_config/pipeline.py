"""The keys of a pipeline: what happens to the pixels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    PrivateAttr,
    SerializationInfo,
    Strict,
    TypeAdapter,
    WithJsonSchema,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from bigenhance._config.named_files import BY_STEP, keys_at, places
from bigenhance._config.script_code import Code, code_of
from bigenhance._config.tree import Node
from bigenhance._formats.base import Details, Selection
from bigenhance._formats.timelines import Clock, read_cuts
from bigenhance._storage import storage
from bigenhance.steps._registry import STEPS
from bigenhance.steps._shared.base import Keys, NamedFile, Restraint, Step, location, restraint_keys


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
    if not isinstance(written, dict) or len(written) != 1 or next(iter(written)) not in STEPS:
        raise PydanticCustomError("step", "must be a step")
    [(name, keys)] = written.items()
    return _step_of(STEPS[name], keys)


def _step_of(step: type[Step], keys: Any) -> Step:
    name = step.name
    keys = with_tuples(step, keys) if isinstance(keys, dict) else or_empty(keys)
    return _validator(step).validate_python({name: keys})[name]


@lru_cache(maxsize=64)
def _validator(step: type[Step]) -> TypeAdapter[dict[str, Step]]:
    """Validating under the step's name puts that name in the path of an error."""
    return TypeAdapter(dict[str, step])  # type: ignore[valid-type]


def _write_step(step: Step, info: SerializationInfo) -> dict[str, Any]:
    return {step.name: step_keys(step, info.mode, bool(info.by_alias))}


def step_keys(step: Step, mode: str = "json", by_alias: bool = True) -> dict[str, Any]:
    """A step's own keys, and then those of the keys of all steps that are not at their defaults."""
    keys, usual = step.model_dump(mode=mode, by_alias=by_alias), Restraint.model_fields
    shared = {key: keys.pop(key) for key in restraint_keys(type(step))}
    return keys | {key: value for key, value in shared.items() if value != usual[key].default}


def or_empty(keys: Any) -> Any:
    return {} if keys is None else keys


Location = Annotated[
    str, AfterValidator(location), WithJsonSchema({"type": "string", "minLength": 1})
]
AnyStep = Annotated[
    Step,
    PlainValidator(_read_step),
    PlainSerializer(_write_step),
    WithJsonSchema({"title": "step"}),
]


def _whole_numbers(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(type(n) is int and n >= 0 for n in value)


def _region(value: Any) -> Any:
    if value is None or value == "auto":
        return value
    if not (
        _whole_numbers(value) and len(value) == 4 and value[0] < value[2] and value[1] < value[3]
    ):
        raise ValueError(
            "must be auto, or [top, left, bottom, right] with top and left the smaller"
        )
    return tuple(value)


def _cuts(value: Any) -> Any:
    if _whole_numbers(value):
        return tuple(value)
    if not (isinstance(value, str) and (value == "auto" or "." in value) and "\0" not in value):
        raise ValueError("must be auto, a list of frame numbers such as [120, 343], or an EDL")
    return value


_AS_WRITTEN = PlainSerializer(lambda value: list(value) if isinstance(value, tuple) else value)
_AUTO = {"type": "string", "enum": ["auto"]}
_NUMBERS = {"type": "array", "items": {"type": "integer", "minimum": 0}}
Region = Annotated[
    tuple[int, int, int, int] | Literal["auto"] | None,
    PlainValidator(_region),
    _AS_WRITTEN,
    WithJsonSchema({"anyOf": [_NUMBERS | {"minItems": 4, "maxItems": 4}, _AUTO, {"type": "null"}]}),
]
Cuts = Annotated[
    tuple[int, ...] | str,
    PlainValidator(_cuts),
    _AS_WRITTEN,
    WithJsonSchema({"anyOf": [_NUMBERS, _AUTO, {"type": "string", "pattern": r"\."}]}),
]


class Input(Keys):
    """The image to read, and whatever its file does not say about it."""

    path: Location | None = None
    """The image, relative to the pipeline's file. `-i` overrides it."""
    variable: str | tuple[str, ...] | None = None
    """The array to read from a dataset that holds several, or a list with one for each band."""
    sequence: bool = False
    """Whether a folder or glob is the frames of one reel, and not a batch of separate images."""
    missing_frames: Literal["error", "skip"] = "error"
    """Gaps in a sequence's numbers stop the run, or the frames that are there follow each other."""
    region: Region = None
    """The picture, as `[top, left, bottom, right]` or `auto`. Steps measure only this."""
    outside: Literal["copy", "enhance"] = "copy"
    """Whether what lies outside the region is copied unchanged, or graded like the picture."""
    mask: NamedFile | None = None
    """An image of any size, white where steps may measure. It takes the place of `region: auto`."""
    color: Literal["stored", "managed"] = "stored"
    """Whether steps see the stored values, or sRGB's by way of the input's profile or gamma."""
    dims: Annotated[tuple[str, ...], Strict(False), Field(min_length=2)] | None = None
    """The names of the axes in their stored order, such as `[c, y, x]`."""
    range: Annotated[tuple[float, float], Strict(False)] | None = None
    """The values of black and white, as `[low, high]`."""
    nodata: float | None = None
    """The value that marks a missing sample."""
    alpha_channel: bool | None = None
    """Whether the last channel is opacity, which passes through unchanged."""
    extra_channels: Literal["pass", "enhance"] = "pass"
    """A TIFF's unmarked extra samples, such as infrared, pass through unchanged or are enhanced."""
    absent_chunks: Literal["fill", "error"] = "fill"
    """A zarr chunk that is not stored reads as the fill value, with a notice, or stops the run."""

    @field_validator("variable", mode="before")
    @classmethod
    def _bands(cls, names: Any) -> Any:
        return tuple(names) if isinstance(names, list) else names

    @field_validator("dims")
    @classmethod
    def _distinct(cls, dims: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if dims and len(set(dims)) < len(dims):
            raise ValueError("must name each axis once")
        return dims

    @property
    def picture(self) -> tuple[int, int, int, int] | Literal["auto"] | None:
        """The region, which is not looked for if a mask says where the picture is."""
        return None if self.mask and self.region == "auto" else self.region

    @property
    def selection(self) -> Selection:
        extras, skip = self.extra_channels == "enhance", self.missing_frames == "skip"
        return Selection(self.variable, self.dims, self.alpha_channel, self.sequence, extras, skip)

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
    bits: Literal[8, 10, 12, 16] | None = None
    """The bit depth of DPX or FFV1 output, by default the input's."""
    pyramid: bool | Literal["pages"] | None = None
    """Whether a TIFF is tiled and has reduced levels. By default, if a side is over 16,384.
    `pages` stores the levels as pages, which OpenSlide and IIPImage need."""
    compression: Literal["none", "deflate", "lzw", "zstd", "jpeg"] | None = None
    """How a TIFF is compressed. By default `deflate` in a pyramid, and otherwise `none`."""
    quality: int = Field(default=92, ge=1, le=100)
    """The quality of JPEG, in a TIFF too, or of H.264."""
    frame_rate: float | None = Field(default=None, ge=0.01, le=1000)
    """Frames a second in a video, by default the input's or 24. 23.976 means 24000/1001."""
    profile: Literal["srgb"] | NamedFile | None = None
    """`srgb` or an ICC file, to which colours are converted. By default they keep the input's."""
    md5: bool = False
    """Write an MD5 manifest beside a file, as well as the SHA-256 one."""


class Temporal(Keys):
    """Smooths each step's global statistics along a reel, so that it does not flicker."""

    window: int = Field(default=1, ge=1, le=1001)
    """The number of frames to smooth over, such as 9. An even number is raised by one; 1 is off."""
    cuts: Cuts = "auto"
    """The number of each frame that starts a new shot, an `.edl` or `.otio` file, or `auto`."""


class Shot(Keys):
    """Other settings for a range of frames. It has `set` or `steps`."""

    frames: Annotated[tuple[int, int], Strict(False)]
    """The numbers of its first and last frames, as `[120, 343]`."""
    set: Annotated[dict[str, dict[str, Any]], BY_STEP] | None = None
    """Keys to change, by step, as `{unfade: {strength: 0.5}}`. It still pools with the reel."""
    steps: Annotated[tuple[AnyStep, ...], Strict(False)] | None = None
    """Its own steps, which pool over it alone. `[]` leaves it as it is."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not 0 <= self.frames[0] <= self.frames[1]:
            raise ValueError("needs 'frames' as [first, last], in that order")
        if (self.set is None) == (self.steps is None):
            raise ValueError("needs either 'set' or 'steps'. To leave it alone, write 'steps: []'")
        return self

    def changed(self, step: Step) -> dict[str, Any]:
        """The keys of one of the pipeline's steps, with this shot's changes."""
        return step_keys(step) | (self.set or {}).get(step.name, {})


@dataclass(frozen=True)
class Origin:
    """Where a pipeline came from, which makes no two pipelines differ."""

    name: str | None = field(default=None, compare=False)  # of the shipped one, or of its file
    written: Node | None = field(default=None, compare=False)  # before they were validated

    def __reduce__(self) -> tuple[object, ...]:
        return Origin, (self.name,)  # workers need no more


class Pipeline(Keys):
    """What happens to the pixels."""

    input: Annotated[Input, BeforeValidator(or_empty)] = Input()
    """The image to read."""
    steps: Annotated[tuple[AnyStep, ...], Strict(False)]
    """The methods to apply, in order. `[]` only converts the image."""
    shots: Annotated[tuple[Shot, ...], Strict(False)] = ()
    """Ranges of a reel's frames that have other settings."""
    temporal: Annotated[Temporal, BeforeValidator(or_empty)] = Temporal()
    """How statistics are smoothed over the frames of a reel."""
    output: Annotated[Output, BeforeValidator(or_empty)] = Output()
    """The image to write."""

    _script_code: dict[str, Code] = PrivateAttr(default_factory=dict)
    _origin: Origin = PrivateAttr(default=Origin())

    @property
    def origin(self) -> Origin:
        return self._origin

    def with_origin(self, origin: Origin) -> Self:
        result = self.model_copy()
        result._origin = origin
        return result

    def with_script_code(self, names: Iterable[str]) -> Self:
        """This pipeline with the code of these steps as it is now, for workers to agree on."""
        result, used = self.model_copy(), self.step_classes
        result._script_code = {name: code_of(used[name]) for name in names if name in used}
        return result

    @property
    def script_steps(self) -> dict[str, str]:
        """The digest of the code of each step that the user's script defines, by its name."""
        return {name: code.sha256 for name, code in self._script_code.items()}

    @property
    def script_classes(self) -> tuple[type, ...]:
        """The data classes that the results of those steps may be."""
        return tuple(kind for code in self._script_code.values() for kind in code.data_classes)

    @property
    def settings(self) -> tuple[Sequence[Step], Sequence[Any], int, Any]:
        """The steps, the shots, the window and the cuts, in the engine's terms."""
        shots = [(*shot.frames, self._steps_of(shot), shot.steps is None) for shot in self.shots]
        return self.steps, shots, self.temporal.window, self.temporal.cuts

    def with_cuts(self, details: Details, numbers: Sequence[int]) -> tuple[Self, list[str]]:
        """This pipeline with any file of cuts read for a reel, and notices."""
        if not isinstance(file := self.temporal.cuts, str) or file == "auto":
            return self, []
        found, notices = read_cuts(storage.locate(file), Clock.of(details), len(numbers))
        temporal = self.temporal.model_copy(update={"cuts": tuple(numbers[at] for at in found)})
        return self.model_copy(update={"temporal": temporal}), notices

    @property
    def every_step(self) -> list[Step]:
        return [*self.steps, *(step for shot in self.shots for step in shot.steps or ())]

    @property
    def step_classes(self) -> dict[str, type[Step]]:
        return {step.name: type(step) for step in self.every_step}

    @property
    def named_files(self) -> list[NamedFile]:
        """The path and digest of each file that the input, a step or a shot names, once each."""
        keys = self.model_dump(mode="json", by_alias=True)
        found = (keys_at(keys, place) for place in places(type(self), keys, self.step_classes))
        files = (NamedFile(file=named["file"], sha256=named.get("sha256")) for named in found)
        return list(dict.fromkeys(files))

    def _steps_of(self, shot: Shot) -> tuple[Step, ...]:
        if shot.steps is not None:
            return shot.steps
        return tuple(_step_of(type(step), shot.changed(step)) for step in self.steps)
