"""A finished run, read from its record, and its input and output opened with its settings."""

from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.samples import Decoder, full_scale
from bigenhance._errors import InputError
from bigenhance._formats import open_source, plan_sink
from bigenhance._formats.base import Details, Header, Reader, Samples, Selection, Source
from bigenhance._formats.files import picture_axes, reel_axes
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Window
from bigenhance._outputs.record import Record, Stretch, describe, record_of, recorded_pipeline
from bigenhance._storage import storage
from bigenhance._views.report.census import Imagery
from bigenhance._views.report.provenance import Provenance, summarise

# Keys of the record that are not read until the pixels are.
_NEEDED = (
    ("input", ("nodata", "alpha_channel", "bytes", "fingerprint")),
    ("output", ("nodata", "alpha_channel", "tile_sha256", "pixels_sha256", "file_sha256")),
)


@dataclass(frozen=True)
class FinishedRun:
    output: Path
    record: Record
    pipeline: Pipeline
    provenance: Provenance
    region: Window
    cuts: list[int] | None  # by frame number; None if the run looked for none
    stocks: list[Stretch]
    spans: list[Span]  # the input's black and white, for each frame
    source: str  # where the input was
    size: int  # of the input's and the output's samples, in bytes

    @classmethod
    def of(cls, output: Path) -> "FinishedRun":
        known = record_of(output)
        if output.suffix == ".json":
            raise InputError(f"{output} is a record alone; a report needs the output itself")
        try:
            sides = known["input"], known["output"]
            if lost := [key for part, keys in _NEEDED for key in keys if key not in known[part]]:
                raise KeyError(lost[0])
            return cls(
                output,
                known,
                recorded_pipeline(known),
                summarise(known),
                Window(*map(int, known["region"])),
                None if known["cuts"] is None else [*map(int, known["cuts"])],
                [Stretch(**own) for own in known.get("stocks", ())],
                [Span(*map(float, frame["input_range"])) for frame in known["statistics"]],
                str(known["input"]["location"]),
                sum(prod(side["shape"]) * np.dtype(side["dtype"]).itemsize for side in sides),
            )
        except InputError as error:
            raise InputError(f"{output}: {error}") from None
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(
                f"{output} has a damaged record ({type(error).__name__}: {error}); "
                "restore it from a copy"
            ) from None

    def before(self, location: str) -> Imagery:
        """The input, if it is at ``location``. Its content is not checked here."""
        if self.record["input"]["format"] == "array":
            raise InputError("the input was an array in Python, which was not kept")
        path, keys = storage.locate(location), self.pipeline.input
        reel = keys.sequence or self.record["input"]["format"].endswith(" sequence")
        if not (storage.exists(path) or reel or is_pattern(path)):
            raise InputError(f"{path} is not there; if it has moved, give its place with -i")
        source = open_source(path, replace(keys.selection, sequence=reel))
        decoder = Decoder.of(self._header(source, "input"), keys.range)
        return Imagery(source, decoder, self.region, list(enumerate(self.spans)))

    def after(self, before: Imagery | None) -> Imagery:
        """The output, with its frames in the order of the input's."""
        source = open_source(self.output, Selection(skip_missing=True))
        if source.format.endswith(" video"):
            source = _with_channels(source, self.record["output"])
        header = self._header(source, "output")
        span = full_scale(header) or self.spans[0]
        frames = list(range(header.axes.frames))
        if before and len(before.source.header.axes.leading) > 1 and source.format == "zarr":
            # A store puts z after the other dimensions. Planning one writes nothing.
            tile = self.pipeline.output.tile
            sink = plan_sink(Path("planned.zarr"), before.source.header, Details(), tile, Path())
            frames = [sink.stored_frame(frame) for frame in frames]
        decoder = Decoder(header, None if full_scale(header) else span)
        return Imagery(source, decoder, self.region, [(frame, span) for frame in frames])

    def _header(self, source: Source, side: str) -> Header:
        """A source's header, checked against the record and given the recorded nodata and alpha."""
        known, found = self.record[side], describe(source.header)
        same = known["dtype"] == found["dtype"] and prod(known["shape"]) == prod(found["shape"])
        axes = source.header.axes
        fits = Window.whole(axes.image).overlap(self.region) == self.region
        if not (same and fits and axes.frames == len(self.spans)):
            raise InputError(
                f"{source.path} is not the recorded {side}: its size or sample type differs"
            )
        header = replace(source.header, nodata=known["nodata"], alpha=known["alpha_channel"])
        return replace(header, passed=tuple(known.get("passed_channels", ())))


def _with_channels(source: Source, known: dict[str, Any]) -> Source:
    """A video with the recorded channels. Lossy codecs store grey as colour; H.264 has no alpha."""
    header, axes = source.header, source.header.axes
    channels = dict(zip(known["dims"], known["shape"], strict=True)).get("c", 1)
    if channels == axes.channels:
        return source
    alpha = known["alpha_channel"] is not None
    reader = _Channels(source.reader, channels - alpha, alpha, header.alpha)
    axes = reel_axes(picture_axes(axes.image, channels), axes.frames)
    return replace(source, header=replace(header, axes=axes), reader=reader)


@dataclass(frozen=True)
class _Channels:
    reader: Reader
    colours: int
    alpha: bool
    stored_alpha: int | None

    def read(self, frame: int, window: Window) -> Samples:
        samples = self.reader.read(frame, window)
        if not self.alpha:
            return samples[: self.colours]
        opaque = np.full_like(samples[0], np.iinfo(samples.dtype).max)
        alpha = opaque if self.stored_alpha is None else samples[self.stored_alpha]
        return np.stack([*samples[: self.colours], alpha])
