"""Which image a preview shows, and which part of it the steps see."""

from dataclasses import dataclass
from math import prod

from bigenhance._config.pipeline import Input
from bigenhance._engine import surveys
from bigenhance._engine.digests import Listing
from bigenhance._engine.frames import Loaded
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.colour import managed_space
from bigenhance._engine.planning.limits import check_image
from bigenhance._engine.planning.plan import checked_region
from bigenhance._engine.reduced import read_reduced, reduced_shape
from bigenhance._engine.samples import Decoder
from bigenhance._errors import InputError
from bigenhance._formats.base import Source
from bigenhance._numerics import borders
from bigenhance._numerics.tiles import Tile
from bigenhance._numerics.windows import Window, rescaled
from bigenhance.steps._shared.base import NamedFile

WHOLE_PIXELS = 2**24  # an image of up to this many is quick enough at full size
_BORDER_SIDE = 2048  # of the reduced copy in which a larger image's borders are found


@dataclass(frozen=True)
class Subject:
    """The frame that a preview shows, known from its headers alone."""

    source: Source
    decoder: Decoder
    frame: int
    region: Window | None  # None if it is to be found
    grades_outside: bool
    read: Listing | None  # the input's files
    mask: NamedFile | None
    managed: bool
    probed_share: float = 1  # of the full-size samples that a reduced copy is usually checked with

    @classmethod
    def of(cls, source: Source, read: Listing | None, keys: Input, frame: int | None) -> "Subject":
        check_image(axes := source.header.axes)
        decoder = Decoder.of(source.header, keys.range, keys.nodata)
        frame = chosen(frame, axes.frames, axes.frames // 2, str(source.path))
        region = None if keys.picture == "auto" else checked_region(axes, keys.picture)
        outside, managed = keys.outside == "enhance", keys.color == "managed"
        return cls(source, decoder, frame, region, outside, read, keys.mask, managed)

    @property
    def whole(self) -> Window:
        return Window.whole(self.source.header.axes.image)


def chosen(frame: int | None, count: int, default: int, holder: str) -> int:
    if frame is not None and not 0 <= frame < count:
        choice = f"{count:,} images; choose from 0 to {count - 1}" if count > 1 else "one image, 0"
        raise InputError(f"--frame is {frame}, but {holder} has {choice}")
    return default if frame is None else frame


def find_region(subject: Subject) -> tuple[Window, str | None]:
    """The region inside the borders, found in the same frames as in a run, and a notice of it."""
    whole, frames = subject.whole, subject.source.header.axes.frames
    exact = prod(whole.shape) <= WHOLE_PIXELS
    side = max(whole.shape) if exact else _BORDER_SIDE
    copy = Window.whole(reduced_shape(whole.shape, side))
    seen = [_evidence(subject, frame, side) for frame in surveys.border_frames(frames)]
    found = borders.find_picture(seen, copy)
    found = found._replace(window=rescaled(found.window, copy, whole))
    return found.window, surveys.border_notice(found, whole, not subject.grades_outside, exact)


def _evidence(subject: Subject, frame: int, side: int) -> list[borders.Side] | None:
    samples = read_reduced(subject.source, frame, side, decoder=subject.decoder)
    copy, graph = Window.whole(samples.shape[1:]), Graph("", retry=False)
    space = managed_space(subject.source.details, len(subject.decoder.colours), subject.managed)
    survey, reader = (
        surveys.picture(subject.decoder, copy.shape, space),
        Loaded(Tile(copy, samples)),
    )
    surveys.add_survey(graph, survey, lambda *_: reader, subject.decoder, copy.shape, copy.shape)
    return graph.compute()
