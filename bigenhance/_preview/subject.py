"""Which image a preview shows, and which part of it the steps see."""

from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import dask.local
import numpy as np

from bigenhance._engine import surveys
from bigenhance._engine.graph import Graph
from bigenhance._engine.plan import BORDER_FRAMES
from bigenhance._engine.reduced import read_reduced
from bigenhance._engine.samples import Decoder
from bigenhance._errors import InputError
from bigenhance._formats import open_source, storage
from bigenhance._formats.base import Samples, Source
from bigenhance._numerics.borders import spread
from bigenhance._numerics.tiles import Span
from bigenhance._numerics.windows import Window
from bigenhance._pipeline.members import _listed, find_members
from bigenhance._pipeline.model import Input

WHOLE_PIXELS = 2**24  # an image of up to this many is quick enough at full size
_BORDER_SIDE = 2048  # of the copy of a larger one in which borders are looked for


@dataclass(frozen=True)
class Subject:
    """One image, known from its headers alone."""

    source: Source
    decoder: Decoder
    frame: int
    region: Window | None  # None if it is to be found

    @property
    def whole(self) -> Window:
        return Window.whole(self.source.header.axes.image)


def inputs(text: str, sequence: bool) -> tuple[list[Path], bool]:
    """What ``-i`` names, in a run's order, and whether that is a batch."""
    place = storage.locate(text)
    if place.suffix.lower() == ".csv" and storage.is_file(place):
        if not (listed := [item.source for item in _listed(place)]):
            raise InputError(f"{place} lists no inputs")
        return listed, True
    # Members come in pairs; nothing is written to these names.
    members = find_members(text, "/unwritten/{folder}/{name}", sequence)
    return [source for source, _ in members.pairs], members.batch


def chosen(frame: int | None, count: int, default: int, holder: str) -> int:
    if frame is not None and not 0 <= frame < count:
        choice = f"{count:,} images; choose from 0 to {count - 1}" if count > 1 else "one image, 0"
        raise InputError(f"--frame is {frame}, but {holder} has {choice}")
    return default if frame is None else frame


def open_subject(path: Path, keys: Input, frame: int | None) -> Subject:
    source = open_source(path, keys.selection)
    header = source.header if keys.nodata is None else replace(source.header, nodata=keys.nodata)
    decoder = Decoder(header, Span(*keys.range) if keys.range else None)
    frame = chosen(frame, header.axes.frames, header.axes.frames // 2, str(path))
    if keys.region == "auto":
        return Subject(source, decoder, frame, None)
    whole = Window.whole(header.axes.image)
    region = Window(*keys.region) if keys.region else whole
    if whole.overlap(region) != region:
        raise InputError(
            f"input.region {list(region)} leaves {path}, whose [top, left, bottom, right] "
            f"is {list(whole)}"
        )
    return Subject(source, decoder, frame, region)


def find_region(subject: Subject) -> tuple[Window, str]:
    """The picture inside its borders, from the frames that a run looks at, and words for it."""
    whole, frames = subject.whole, subject.source.header.axes.frames
    exact = prod(whole.shape) <= WHOLE_PIXELS
    side = max(whole.shape) if exact else _BORDER_SIDE
    some = spread(frames, min(frames, BORDER_FRAMES)).tolist()
    seen = [window for frame in some if (window := _picture(subject, frame, side))]
    region = Window(*np.sort(seen, axis=0)[len(seen) // 2].tolist()) if seen else whole
    if region == whole:
        return whole, "no plain border was found"
    near = "at" if exact else "near"
    return region, f"the picture was found {near} input.region: {list(region)}"


@dataclass(frozen=True)
class _Held:
    samples: Samples

    def read(self, frame: int, window: Window) -> Samples:
        return self.samples[:, *window.slices]


def _picture(subject: Subject, frame: int, side: int) -> Window | None:
    samples = read_reduced(subject.source, frame, side, decoder=subject.decoder)
    shape, graph = samples.shape[1:], Graph("", retry=False)
    surveys.picture(graph, _Held(samples), subject.decoder, Window.whole(shape), shape)
    found: Window | None = dask.local.get_sync(graph.tasks, graph.last)
    return found and rescaled(found, Window.whole(shape), subject.whole)


def rescaled(window: Window, old: Window, new: Window) -> Window:
    """The part of ``new`` that is nearest to where ``window`` lies in ``old``."""
    scale = np.tile(np.divide(new.shape, old.shape), 2)
    edges = np.rint(np.multiply(window.moved(-old.top, -old.left), scale)).astype(int)
    return Window(*edges.tolist()).moved(new.top, new.left)
