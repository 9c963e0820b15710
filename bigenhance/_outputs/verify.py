"""``verify``: reads all of an output, and compares it with its record."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from bigenhance._cluster.hosts import Cluster
from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.runner import Runner, run_each
from bigenhance._engine.tasks import samples_digest
from bigenhance._errors import InputError
from bigenhance._formats import masks, open_alone, stored_parts
from bigenhance._formats.base import Header, Level, Samples, Source
from bigenhance._formats.record import auxiliary, companions
from bigenhance._formats.sequence.names import frame_names, is_pattern
from bigenhance._formats.zarr import metadata as zarr_metadata
from bigenhance._formats.zarr.layout import COARSEST
from bigenhance._numerics.windows import Shape, Window, count_pieces
from bigenhance._outputs import record
from bigenhance._outputs.manifests import lists_record
from bigenhance._storage import storage
from bigenhance._storage.digests import file_digest

# Gives a runner for one stage, and counts its tasks under the stage's name.
Running = Callable[[Stage], AbstractContextManager[Runner]]
_Faults = list[tuple[str, str]]  # a part of the output, and what is wrong with it
_Check = Callable[[], _Faults]
_SIDE = 2048  # of the squares in which reduced levels are read
_NOT_HALVED = "is not the level above it, halved"


def verify(path: Path, cluster: Cluster) -> tuple[list[str], str]:
    """An output's faults and, if it has none, a note on what could not be compared."""
    known = record.record_of(path)
    if path.suffix == ".json":
        raise InputError(f"{path} is a record alone; verify needs the output itself")
    files = Listing.of_output(path)
    running = partial(cluster.reading, files.size, {"the output": files})
    faults = find_faults(path, known, running)
    return faults, "" if faults else unchecked(known)


def unchecked(known: record.Record) -> str:
    if kind := _lossy_codec(known):
        return f"{kind} is lossy, so its bytes were compared with the record, but not its pixels"
    if known["output"]["format"] == "zarr" and "record_sha256" not in known:
        return "release 1 gave attributes, coordinates and statistics no digests to compare with"
    return ""


def find_faults(path: Path, known: record.Record, running: Running) -> list[str]:
    """``verify``, for a caller that has the record and chooses where tasks run."""
    if not storage.exists(path) and not is_pattern(path):
        return ["the file is missing"]
    faults: list[str] = []
    try:
        faults += record.changes(known)
        if storage.is_folder(path):
            edited = zarr_metadata.edited(path, known["output"].get("metadata_sha256", {}))
            faults += [f"{name} was changed" for name in edited]
        elif not (companions(path) and lists_record(path)):
            faults.append("the manifest is missing, or it or the record was changed")
        pixels = _Pixels.of(known)
        checks = _checks(path, known, pixels)
    except InputError as error:
        return [*faults, str(error)]
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        return [*faults, f"the record is damaged ({type(error).__name__}: {error})"]
    with running(Stage("verify", len(checks), pixels.memory)) as runner:
        found = dict(run_each(runner, "verify", checks, counted=True))
    return faults + _lines([each for index in sorted(found) for each in found[index]])


def _lines(faults: _Faults) -> list[str]:
    """A line for each faulty part, full image first. A damaged level's mismatches are left out."""
    damaged = {part.partition(":")[0] for part, fault in faults if fault != _NOT_HALVED}
    named: dict[str, str] = {}
    for part, fault in faults:
        if fault != _NOT_HALVED or part.partition(":")[0] not in damaged:
            named.setdefault(part, f"{part} {fault}")
    return sorted(named.values(), key=lambda line: not line.startswith(("the file", "image")))


@dataclass(frozen=True)
class _Pixels:
    """Compares tiles with the digests taken when they were computed, and levels with each other."""

    side: int
    alpha: int | None  # the alpha channel's index when the tiles were computed
    memory: int
    image: Shape

    @classmethod
    def of(cls, known: record.Record) -> "_Pixels":
        written, side = known["output"], int(known["pipeline"]["output"]["tile"])
        sizes = dict(zip(written["dims"], written["shape"], strict=True))
        most = max(written["shape"]) if written["format"].startswith("PNG") else max(side, _SIDE)
        square = sizes.get("c", 1) * prod(min(sizes[axis], most) for axis in "yx")
        memory = 4 * square * np.dtype(written["dtype"]).itemsize
        return cls(side, written["alpha_channel"], memory, (sizes["y"], sizes["x"]))

    def checks(
        self, source: Source, levels: list[Shape], frame: int, digests: Sequence[str]
    ) -> Iterator[_Check]:
        header = source.header
        whole = Window.whole(header.axes.image)
        tiles = list(zip(whole.split((self.side, self.side)), digests, strict=True))
        part = _Frame(source.full_level(frame), source.levels, len(levels), frame, header)
        order = list(range(header.axes.channels))
        if self.alpha is not None and header.alpha is not None:  # a format may have moved it
            order.insert(self.alpha, order.pop(header.alpha))
        if source.block == whole.shape and len(tiles) > 1:  # it is decoded whole
            yield partial(part.check, 0, whole, tiles, order)
        else:
            yield from (partial(part.check, 0, tile[0], [tile], order) for tile in tiles)
        for number, image in enumerate(levels[:-1], start=1):
            windows = Window.whole(image).split((_SIDE, _SIDE))
            yield from (partial(part.check, number, window, [], order) for window in windows)


@dataclass(frozen=True)
class _Frame:
    full: Level
    reduced: Callable[[int], Sequence[Level]]
    depth: int  # how many reduced levels to compare
    frame: int
    header: Header

    def check(
        self, number: int, window: Window, tiles: list[tuple[Window, str]], order: list[int]
    ) -> _Faults:
        """Check a window's tile digests, and that the next level holds the window halved."""
        levels = [self.full, *(_largest_first(self.reduced(self.frame)) if self.depth else ())]
        half = Window(window.top // 2, window.left // 2, *((n + 1) // 2 for n in window[2:]))
        around = Window(*(2 * n for n in half)).overlap(Window.whole(levels[number].image))
        assert around
        if (samples := _read(levels[number], around)) is None:
            fault = _NOT_HALVED if number else "is damaged (it cannot be decoded)"
            return [(self._name(number, window), fault)]
        computed = samples if order == sorted(order) else samples[order]
        faults = [
            (self._name(0, tile), "is damaged (its pixels are not the recorded ones)")
            for tile, digest in tiles
            if samples_digest(computed[:, *tile.within(around)]) != digest
        ]
        if faults or number == self.depth:
            return faults
        stored, floats = _read(levels[number + 1], half), samples.dtype.kind == "f"
        same = stored is not None and np.array_equal(
            stored, masks.halved(samples, self.header), floats
        )
        return [] if same else [(self._name(number + 1, half), _NOT_HALVED)]

    def _name(self, level: int, window: Window) -> str:
        place = f"rows {window.top}:{window.bottom}, columns {window.left}:{window.right}"
        return f"{f's{level}/' * bool(level)}image: frame {self.frame}, {place}"


def _read(level: Level, window: Window) -> Samples | None:
    try:
        return level.read(window)
    except InputError:
        return None


def _largest_first(levels: Sequence[Level]) -> list[Level]:
    return sorted(levels, key=lambda level: -prod(level.image))


def _halves(source: Source) -> list[Shape]:
    """The shapes of the reduced levels, for as long as each is half of the one above."""
    shapes = [source.header.axes.image]
    with suppress(InputError):
        for level in _largest_first(source.levels(0)):
            if level.image != ((shapes[-1][0] + 1) // 2, (shapes[-1][1] + 1) // 2):
                break
            shapes.append(level.image)
    return shapes[1:]


def _checks(path: Path, known: record.Record, pixels: _Pixels) -> list[_Check]:
    written = known["output"]
    digests = [] if _lossy_codec(known) else written["tile_sha256"]
    if is_pattern(path):
        return list(_reel_checks(path, written["file_sha256"], digests, pixels))
    checks: list[_Check] = [partial(_check_part, *part) for part in stored_parts(path)]
    if not storage.is_folder(path):
        checks.append(partial(_check_file, path, "the file", written["sha256"]))
        # A renamed output's sidecar has been renamed with it.
        beside = (d for name, d in written["file_sha256"].items() if d != written["sha256"])
        checks += [partial(_check_file, auxiliary(path), "its .aux.xml", d) for d in beside]
    source = open_alone(path)
    axes, described = source.header.axes, record.describe(source.header)
    keys = ("dims", "shape", "dtype", "nodata") if storage.is_folder(path) else ("dtype",)
    each = count_pieces(axes.image, (pixels.side, pixels.side))
    if digests and (
        any(described[key] != written[key] for key in keys) or each * axes.frames != len(digests)
    ):
        raise InputError("its dimensions, shape, dtype or nodata value are not the recorded ones")
    levels = _halves(source) if digests else []
    if storage.is_folder(path) and max([axes.image, *levels][-1]) > COARSEST:
        checks.append(partial(list, [("the pyramid", "lacks a level, or one has another shape")]))
    for frame in range(axes.frames if digests else 0):
        checks += pixels.checks(source, levels, frame, digests[frame * each : (frame + 1) * each])
    return checks


def _reel_checks(
    pattern: Path, files: dict[str, str], digests: list[str], pixels: _Pixels
) -> Iterator[_Check]:
    each = len(digests) // len(files)
    # The record lists files in byte order, and tiles by frame.
    for n, name in enumerate(sorted(files, key=lambda name: (len(name), name))):
        tiles = digests[n * each : (n + 1) * each]
        yield partial(_check_frame, pattern.parent / name, files[name], pixels, tiles)
    strays = [name for name in frame_names(pattern) if name not in files]
    yield partial(list, [(name, "is not in the record") for name in strays])


def _lossy_codec(known: record.Record) -> str | None:
    kind = str(known["output"]["format"]).partition(" ")[0]
    if kind == "TIFF" and known["pipeline"]["output"].get("compression") == "jpeg":
        return "JPEG"
    return kind if kind in ("JPEG", "ProRes", "H.264") else None


def _check_part(name: str, check: Callable[[], None]) -> _Faults:
    try:
        check()
    except InputError as error:
        return [(name, str(error))]
    return []


def _check_file(path: Path, name: str, digest: str) -> _Faults:
    if not storage.is_file(path):
        return [(name, "is missing")]
    same = file_digest(path) == digest
    return [] if same else [(name, "is damaged (its SHA-256 is not the recorded one)")]


def _check_frame(path: Path, digest: str, pixels: _Pixels, tiles: list[str]) -> _Faults:
    if (faults := _check_file(path, path.name, digest)) or not tiles:
        return faults
    try:
        source = open_alone(path)
        if (source.header.axes.image, source.header.alpha is None) != (
            pixels.image,
            pixels.alpha is None,
        ):
            source = masks.as_frame(source, pixels.image)
        sound = not any(check() for check in pixels.checks(source, _halves(source), 0, tiles))
    except (InputError, ValueError):
        sound = False
    return [] if sound else [(path.name, "is damaged (its pixels are not the recorded ones)")]
