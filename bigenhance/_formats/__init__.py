"""The table of image formats, and the functions that open an input or plan an output."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.base import Details, Header, Options, Part, Selection, Sink, Source
from bigenhance._formats.faults import SIGNATURE_BYTES, reading_header, unsupported_format
from bigenhance._formats.geo import gdal, grids, sidecars
from bigenhance._formats.record import WITH_AUXILIARY
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._formats.zarr.metadata import METADATA_NAMES, has_metadata
from bigenhance._storage import storage


@dataclass(frozen=True)
class Format:
    """A file format. Its modules are imported on first use, so unused libraries never load."""

    name: str
    signatures: tuple[bytes, ...]  # what a file may start with; none for a folder
    source: str | None = None  # the module with ``open_source``
    sink: str | None = None  # the module with ``plan_sink``
    suffixes: tuple[str, ...] = ()  # in lower case
    dtypes: tuple[str, ...] = ()  # sample types the sink can write, best first; empty if it decides
    depths: tuple[int, ...] = ()  # the values of ``Header.bits`` that the sink holds
    pyramids: tuple[bool | str, ...] = (False,)  # the values of ``Options.pyramid`` that it obeys
    pattern: bytes | None = None  # a regular expression, for a signature that is not at the start
    also: tuple[str, ...] = ()  # further suffixes of inputs


CAMERA_SUFFIXES = (".dng", ".nef")  # such a file may be linear, or a mosaic that is not read
ZARR = Format("zarr", (), "zarr.source", "zarr.sink", (".zarr",), pyramids=(True,))
_ZIPPED = Format("zipped zarr", (b"PK\3\4",), "zarr.source", also=(".ozx", ".zarr.zip"))
# Its files start in too many ways to list, so these suffixes are enough.
VIDEO = Format(
    "video",
    (b"\x1a\x45\xdf\xa3", b"\x06\x0e\x2b\x34"),  # Matroska and MXF
    "video.source",
    suffixes=(
        *(".mkv", ".mov", ".mp4", ".mxf", ".avi", ".dv", ".m4v", ".webm", ".nut", ".y4m"),
        *(".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".vob", ".ogv", ".wmv", ".flv"),
    ),
    pattern=rb".{4}ftyp(qt|mp4|iso)|RIFF.{4}AVI ",
)
FORMATS = (
    ZARR,
    Format(
        "DPX",
        (b"SDPX", b"XPDS"),
        "dpx.source",
        "dpx.sink",
        (".dpx",),
        ("uint16", "uint8"),
        (10, 12),
    ),
    Format("Cineon", (b"\x80\x2a\x5f\xd7", b"\xd7\x5f\x2a\x80"), "dpx.cineon", None, (".cin",)),
    Format("OpenEXR", (b"v/1\x01",), "exr", "exr", (".exr",), ("float32", "float16")),
    Format(
        "TIFF",
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        "tiff.source",
        "tiff.sink",
        (".tif", ".tiff"),
        pyramids=(False, True, "pages"),
        also=(".btf", ".tf8", ".svs", ".ndpi", ".scn", ".qptiff", ".lsm", ".stk", *CAMERA_SUFFIXES),
    ),
    Format("PNG", (b"\x89PNG\r\n\x1a\n",), "png", "png", (".png",)),
    Format(
        "JPEG",
        (b"\xff\xd8\xff",),
        "jpeg",
        "jpeg",
        (".jpg", ".jpeg"),
        ("uint8",),
        also=(".jpe", ".jfif"),
    ),
    Format(
        "JPEG 2000",
        (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
        "jpeg2000.source",
        suffixes=(".jp2", ".jpx", ".jpf", ".j2k", ".j2c", ".jph", ".jhc"),
    ),
    Format(
        "NetCDF",
        (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
        "netcdf.source",
        suffixes=(".nc", ".nc4"),
    ),
    Format("WebP", (), "webp", suffixes=(".webp",), pattern=rb"RIFF.{4}WEBP"),
    Format("JPEG XL", (b"\xff\x0a", b"\0\0\0\x0cJXL "), "jpegxl", suffixes=(".jxl",)),
    Format("AVIF", (), "avif", suffixes=(".avif",), pattern=rb".{4}ftyp(.{4}){0,8}avi[fs]"),
    _ZIPPED,
    VIDEO,
    Format("FFV1", (), None, "video.sink", (".mkv",), ("uint16", "uint8"), (9, 10, 12, 14)),
    Format("ProRes", (), None, "video.sink", (".mov",), ("uint16", "uint8")),
    Format("H.264", (), None, "video.sink", (".mp4",), ("uint8", "uint16")),
)
SUFFIXES = frozenset(suffix for f in FORMATS if f.source for suffix in (*f.suffixes, *f.also))

_PATTERNS = [(f, re.compile(f.pattern, re.S)) for f in FORMATS if f.pattern]
_WHOLE = Selection()
_DEFAULTS = Options()
_MOST_PIXELS_A_SIDE = 2**31
_MOST_SAMPLES = 2**50
_OF_RASTERS = ("geotiff", "gdal", "channels")  # tags that show every channel to be a band


@storage.snapshot()
def open_source(path: Path, selection: Selection = _WHOLE) -> Source:
    """Recognise an input by its content and read its headers. No pixel is decoded."""
    with reading_header(path):
        if is_pattern(path) or (selection.sequence and _holds_frames(path)):
            reels = import_module(f"{__name__}.sequence.source")
            frames = SUFFIXES - {*ZARR.suffixes, *VIDEO.suffixes}
            return reels.open_source(path, selection, open_alone, frames)
    source = _open_one(path, selection)
    if source.format != ZARR.name:
        with reading_header(path):
            source = sidecars.attach(source, SUFFIXES, open_alone)
    return _accounted_for(source, selection)


def open_alone(path: Path, selection: Selection = _WHOLE) -> Source:
    """As ``open_source``, for one file or store, whatever lies beside it."""
    return _accounted_for(_open_one(path, selection), selection)


def default_dtype(path: Path, header: Header) -> np.dtype[Any]:
    """The input's sample type if the format of ``path`` can hold it, else that format's best."""
    chosen = _written_as(path)
    if chosen is None or not chosen.dtypes or header.dtype.name in chosen.dtypes:
        return header.dtype
    return np.dtype(chosen.dtypes[0])


def plan_sink(
    path: Path,
    header: Header,
    details: Details,
    tile: int,
    scratch: Path,
    name: Path | None = None,
    options: Options = _DEFAULTS,
) -> Sink:
    """Plan an output at ``path``, in the format of its suffix. Messages call it ``name``."""
    try:
        chosen = _written_as(path)
        if chosen is None:
            known = ", ".join(suffix for f in FORMATS if f.sink for suffix in f.suffixes)
            raise InputError(f"the output's suffix picks its format, and must be one of {known}")
        if header.dtype.kind not in "uif" or header.dtype.itemsize > 8:
            raise InputError(f"{header.dtype} samples cannot be written; set output.dtype")
        if header.bits not in chosen.depths:
            header = replace(header, bits=None)
        plan = import_module(f"{__name__}.{chosen.sink}").plan_sink
        convert = grids.as_coordinates if chosen is ZARR else grids.as_tags
        alone = path.suffix.lower() in WITH_AUXILIARY and not is_pattern(path)
        georeferenced = alone or chosen.name in (ZARR.name, "TIFF")
        details, notices = convert(details, header.axes) if georeferenced else (details, [])
        beside = alone and "geotiff" in details.tags and gdal.is_installed()
        if place := gdal.from_tags(details.tags) if beside else None:
            details = replace(details, tags=gdal.without_georeferencing(details.tags))
        # Workers may have another working directory.
        given = path.absolute(), header, details, tile, scratch.absolute(), options
        sink_is_video = chosen.sink == "video.sink"
        if not is_pattern(path):
            sink: Sink = plan(*given)
        elif chosen is ZARR or sink_is_video:
            kind = "video" if sink_is_video else "zarr store"
            raise InputError(f"one {kind} holds all the frames; take the %d out of its name")
        else:
            sink = import_module(f"{__name__}.sequence.sink").plan_sink(plan, *given)
    except InputError as error:
        raise InputError(f"{name or path}: {error}") from None
    sink = sidecars.with_pam(sink, path.absolute(), place) if place else sink
    notices += _ignored_options(options, chosen, sink.header)
    if details.tracks and details.tracks.names and not sink_is_video:
        notices.append(f"only a video output holds the input's {', '.join(details.tracks.names)}")
    return replace(sink, notices=(*notices, *sink.notices))


def stored_parts(path: Path) -> list[Part]:
    """A check for each shard of a bigenhance zarr output, finest level first. Empty for a file."""
    if storage.is_file(path) or not storage.is_folder(path):
        return []
    return import_module(f"{__name__}.zarr.audit").stored_parts(path.absolute())


def _ignored_options(options: Options, chosen: Format, written: Header) -> Iterator[str]:
    """A notice for each option that asks for something other than what is written."""
    if options.bits not in (None, written.bits or 8 * written.dtype.itemsize):
        yield f"output.bits is for DPX and FFV1; this output has {written.dtype} samples"
    if options.frame_rate and chosen.sink != "video.sink":
        yield "output.frame_rate is for video; this output has the input's rate, if any"
    if options.pyramid not in (None, *chosen.pyramids):
        fact = "is reduced as its size requires" if chosen is ZARR else "has no reduced levels"
        yield f"output.pyramid is for TIFF; {chosen.name} output {fact}"
    if options.compression and chosen.name != "TIFF":
        yield f"output.compression is for TIFF; {chosen.name} output is stored as usual"


def _open_one(path: Path, selection: Selection) -> Source:
    with reading_header(path):
        module = import_module(f"{__name__}.{_recognise(path).source}")
        source: Source = module.open_source(path, selection)
        axes = source.header.axes
        if max(axes.shape) > _MOST_PIXELS_A_SIDE or prod(axes.shape) > _MOST_SAMPLES:
            raise InputError(f"the header claims an absurd shape, {axes.shape}: it is damaged")
        return source


def _accounted_for(source: Source, selection: Selection) -> Source:
    """The source, with notices of all that was found and not taken, and of channels passed by."""
    header, notices = source.header, list(source.notices)
    if not (header.passed or source.found):
        return source
    is_raster = source.format != ZARR.name and not source.details.tags.keys().isdisjoint(
        _OF_RASTERS
    )
    if selection.enhance_extras or is_raster:
        header = replace(header, passed=())
    if header.passed:
        numbers = ", ".join(str(channel + 1) for channel in header.passed)
        notices.append(
            "extra channels, which may be infrared or a saved selection, pass through unchanged: "
            f"{numbers} of {header.axes.channels}; "
            "set input.extra_channels: enhance to include them"
        )
    notices += [notice for found in source.found for notice in found.notices()]
    return replace(source, header=header, notices=tuple(notices), found=())


def _holds_frames(path: Path) -> bool:
    """Whether the path is a glob, or a folder that is not a zarr store."""
    if not storage.exists(path):
        return any(sign in path.name for sign in "*?[")
    return not storage.is_file(path) and not has_metadata(path)


def _written_as(path: Path) -> Format | None:
    return next((f for f in FORMATS if f.sink and path.suffix.lower() in f.suffixes), None)


def _recognise(path: Path) -> Format:
    if not storage.is_file(path):
        if storage.is_folder(path):
            return ZARR
        if storage.is_local(path) and path.exists():
            raise InputError("an input is read more than once, so it cannot be a pipe or a device")
        raise InputError("no such file or folder; check input.path or -i")
    with storage.open_file(path) as file:
        start = file.read(SIGNATURE_BYTES)
    if not start:
        raise InputError("the file is empty; copy it again from its source")
    found = next((f for f in FORMATS if start.startswith(f.signatures)), None)
    found = next((f for f, pattern in _PATTERNS if pattern.match(start)), found)
    if error := unsupported_format(start, known=found is not None):
        raise error
    found = found or (VIDEO if path.suffix.lower() in VIDEO.suffixes else None)
    if found and found.source:
        return found
    if path.name in (*METADATA_NAMES, ".zattrs", ".zmetadata"):
        raise InputError(f"this is part of a zarr store; give the folder, {path.parent}")
    readable = ", ".join(f.name for f in FORMATS if f.source)
    cause = f"{found.name} files cannot be read" if found else "the content is in no known format"
    raise InputError(
        f"{cause}. Convert it to a readable one ({readable}), "
        "for example with oiiotool, vips or gdal_translate"
    )
