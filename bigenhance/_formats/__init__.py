"""One module a format: read a window, write a tile."""

from dataclasses import dataclass
from importlib import import_module
from math import prod
from pathlib import Path

from bigenhance._errors import InputError
from bigenhance._formats import storage
from bigenhance._formats.base import Details, Header, Part, Selection, Sink, Source
from bigenhance._formats.faults import reading_header
from bigenhance._formats.record import read_record, sidecar

__all__ = ["FORMATS", "open_source", "plan_sink", "read_record", "sidecar", "stored_parts"]


@dataclass(frozen=True)
class Format:
    """A format's modules are named, not imported, so that unused libraries cost nothing."""

    name: str
    signatures: tuple[bytes, ...]  # what a file may start with; none for a folder
    source: str | None = None  # the module with ``open_source``
    sink: str | None = None  # the module with ``plan_sink``
    suffixes: tuple[str, ...] = ()  # of outputs


ZARR = Format("zarr", (), "zarr_source", "zarr_sink", (".zarr",))
FORMATS = (
    ZARR,
    Format(
        "TIFF",
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        "tiff_source",
        "tiff_sink",
        (".tif", ".tiff"),
    ),
    Format("PNG", (b"\x89PNG\r\n\x1a\n",), "png_source", "png_sink", (".png",)),
    Format("JPEG", (b"\xff\xd8\xff",), "jpeg_source"),
    # Known only so that the refusal can say what the file is.
    Format("DPX", (b"SDPX", b"XPDS")),
    Format("Cineon", (b"\x80\x2a\x5f\xd7", b"\xd7\x5f\x2a\x80")),
    Format("OpenEXR", (b"\x76\x2f\x31\x01",)),
    Format("JPEG 2000", (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51")),
    Format("NetCDF or HDF5", (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")),
)

_WHOLE = Selection()
_MOST_PIXELS_A_SIDE = 2**31
_MOST_SAMPLES = 2**50


def open_source(path: Path, selection: Selection = _WHOLE) -> Source:
    """Recognise an input by its content and read its headers. No pixel is decoded."""
    with reading_header(path):
        module = import_module(f"{__name__}.{_recognise(path).source}")
        source: Source = module.open_source(path, selection)
        axes = source.header.axes
        if max(axes.shape) > _MOST_PIXELS_A_SIDE or prod(axes.shape) > _MOST_SAMPLES:
            raise InputError(f"the header claims an absurd shape, {axes.shape}: it is damaged")
        return source


def plan_sink(
    path: Path, header: Header, details: Details, tile: int, scratch: Path, name: Path | None = None
) -> Sink:
    """Plan an output at ``path``, in the format of its suffix. Messages call it ``name``."""
    try:
        chosen = next((f for f in FORMATS if path.suffix.lower() in f.suffixes), None)
        if chosen is None:
            known = ", ".join(suffix for f in FORMATS for suffix in f.suffixes)
            raise InputError(f"the output's suffix picks its format, and must be one of {known}")
        if header.dtype.kind not in "uif" or header.dtype.itemsize > 8:
            raise InputError(f"{header.dtype} samples cannot be written; set output.dtype")
        module = import_module(f"{__name__}.{chosen.sink}")
        # Workers may have another working directory.
        return module.plan_sink(path.absolute(), header, details, tile, scratch.absolute())
    except InputError as error:
        raise InputError(f"{name or path}: {error}") from None


def stored_parts(path: Path) -> list[Part]:
    """A check for each shard of one of our zarr outputs, finest level first; none for a file."""
    if storage.is_file(path) or not storage.is_folder(path):
        return []
    return import_module(f"{__name__}.zarr_audit").stored_parts(path.absolute())


def _recognise(path: Path) -> Format:
    if not storage.is_file(path):
        if storage.is_folder(path):
            return ZARR
        if storage.is_local(path) and path.exists():
            raise InputError("an input is read more than once, so it cannot be a pipe or a device")
        raise InputError("no such file or folder; check input.path or -i")
    with storage.open_file(path, 16) as file:
        start = file.read(16)
    if not start:
        raise InputError("the file is empty; copy it again from its source")
    found = next((f for f in FORMATS if start.startswith(f.signatures)), None)
    if found and found.source:
        return found
    if path.name in ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"):
        raise InputError(f"this is part of a zarr store; give the folder, {path.parent}")
    readable = ", ".join(f.name for f in FORMATS if f.source)
    cause = f"{found.name} files cannot be read" if found else "the content is in no known format"
    raise InputError(
        f"{cause}. Convert it to a readable one ({readable}), "
        "for example with oiiotool, vips or gdal_translate"
    )
