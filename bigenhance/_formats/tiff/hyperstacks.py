"""ImageJ's and OME's descriptions of a stack: its axes, its pixel size and its channels."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import prod
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from bigenhance._errors import InputError
from bigenhance._formats import exif, ifd
from bigenhance._formats.base import Header, Inventory, Samples
from bigenhance._formats.ifd import Field
from bigenhance._formats.tags import WHITE, calibration_of
from bigenhance._formats.tiff.pages import Page

DESCRIPTION = 270
_NAMES = tifffile.TIFF.AXES_NAMES | {"T": "t", "Z": "z"}
# OME-Zarr's name for each of OME-XML's units, and ImageJ's other spellings.
_UNITS = {"Å": "angstrom", "nm": "nanometer", "µm": "micrometer", "mm": "millimeter"}
_UNITS |= {"cm": "centimeter", "m": "meter", "in": "inch", "µs": "microsecond"}
_UNITS |= {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour", "d": "day"}
_SYMBOLS = {name: symbol for symbol, name in _UNITS.items()}
_UNITS |= dict.fromkeys(("um", "micron", "microns", "\\u00B5m"), "micrometer")
_UNITS |= {"sec": "second", "msec": "millisecond", "us": "microsecond"}
_UNITS |= {"hr": "hour", "inch": "inch"}
_SIZES = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "t": "TimeIncrement"}
_OME_LAYOUT = ["ID", "DimensionOrder", "Type", "Interleaved", "BigEndian", "SignificantBits"]
_OME_LAYOUT += [*(f"Size{axis}" for axis in "XYZCT"), "SamplesPerPixel"]
_IMAGEJ_LAYOUT = ["ImageJ", "images", "channels", "slices", "frames", "hyperstack", "mode"]
_IMAGEJ_LAYOUT += ["loop", "order"]


def arrange(series: Sequence[Any], count: int, page: Page) -> tuple[dict[str, int], Samples]:
    """The leading dimensions of equal series, and the planes of each frame's channels."""
    sizes = {"series": len(series)}
    for code, size in zip(series[0].axes, series[0].shape, strict=True) if series else ():
        if prod(sizes.values()) < count and code not in sizes:
            sizes[code] = size
    sizes = {code: size for code, size in sizes.items() if size > 1}
    order = np.arange(count)
    if prod(sizes.values()) != count or not sizes.keys().isdisjoint("YXS"):
        sizes = {"T": count} if count > 1 else {}
    if "C" in sizes and page.channels == 1:
        order = np.moveaxis(order.reshape(*sizes.values()), [*sizes].index("C"), -1)
        del sizes["C"]
    if sizes and sizes.keys() <= {"I", "Q"}:  # tifffile's codes for an axis that has no name
        sizes = {"T": prod(sizes.values())}
    leading = {_NAMES.get(code, code): size for code, size in sizes.items()}
    return leading, order.reshape(prod(sizes.values()), -1)


def read_tags(series: Any) -> tuple[dict[str, Any], Inventory[Any]]:
    """The tags that a tifffile series' description gives, and what else is in it."""
    found = Inventory[Any]("this ImageJ or OME metadata is not carried: {}")
    tags: dict[str, Any] = {}
    if series.kind == "ome":
        tags = _read_ome(series, found) | {"hyperstack": "OME"}
    elif series.kind == "imagej":
        tags = _read_imagej(series, found) | {"hyperstack": "ImageJ"}
    return {name: tag for name, tag in tags.items() if tag}, found


@lru_cache(maxsize=1)
def _parsed(text: str) -> Any:
    root = ElementTree.fromstring(text)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _read_ome(series: Any, found: Inventory[Any]) -> dict[str, Any]:
    root, every = _parsed(series.parent.ome_metadata), series.parent.series
    images = root.findall("Image")
    if len(images) != len(every):
        images = [image for image in images if image.get("Name") == series.name][:1] * len(every)
    if not images:
        found.add("Image", None)
        return {}
    image = images[every.index(series)]
    pixels = image.find("Pixels")
    for element in (*root, *image, *pixels):
        found.add(element.tag, element)
    for element in (image, pixels):
        for name, value in element.items():
            found.add(name, value)
    channels = []
    for channel in found.take_all("Channel"):
        for name, value in channel.items():
            found.add(f"Channel {name}", value)
        label, colour = found.take("Channel Name"), found.take("Channel Color")
        channels.append(_channel(label, colour and f"{int(colour) >> 8 & 0xFFFFFF:06X}"))
    found.take_all("Image", "Pixels", "TiffData", *_OME_LAYOUT)
    found.take_all(*(f"Channel {name}" for name in _OME_LAYOUT))
    calibration = {
        dim: _scale(found.take(name), found.take(f"{name}Unit") or ("s" if dim == "t" else "µm"))
        for dim, name in _SIZES.items()
    }
    title, description = found.take("Name"), found.take("Description")
    return {
        "calibration": {dim: known for dim, known in calibration.items() if known},
        "channels": channels if series.keyframe.samplesperpixel == 1 else None,
        "title": None if re.fullmatch(r"Image:?\d+", title or "") else title,
        "description": None if description is None else description.text,
    }


def _read_imagej(series: Any, found: Inventory[Any]) -> dict[str, Any]:
    metadata, page = series.parent.imagej_metadata, series.keyframe
    for name, value in metadata.items():
        found.add(name, value)
    found.take_all(*_IMAGEJ_LAYOUT)
    unit, (across, down) = found.take("unit"), page.resolution
    calibration = {
        "x": _scale(unit and across and 1 / across, unit),
        "y": _scale(unit and down and 1 / down, found.take("yunit") or unit),
        "z": _scale(found.take("spacing"), found.take("zunit") or unit),
        "t": _scale(found.take("finterval"), found.take("tunit") or "s"),
    }
    sizes = dict(zip(series.axes, series.shape, strict=True))
    count = sizes.get("C", 1) if page.samplesperpixel == 1 else 1
    # Each plane has a label. They name the channels if they only repeat.
    labels = np.ravel(metadata.get("Labels", ())).tolist()
    named = count > 1 and len(labels) >= count and labels == labels[:count] * (len(labels) // count)
    labels = labels if named and found.take("Labels") else [None] * count
    tables = np.reshape(found.take_all("LUTs") if count > 1 else [], (-1, 3, 256))
    colours = [bytes(table[:, -1]).hex().upper() for table in tables] + [None] * count
    return {
        "calibration": {dim: known for dim, known in calibration.items() if known},
        "channels": [*map(_channel, labels[:count], colours)] if count > 1 else None,
    }


def _scale(size: Any, unit: str | None) -> dict[str, Any]:
    if not size:
        return {}
    return {"scale": float(size)} | ({"unit": _UNITS[unit]} if unit in _UNITS else {})


def _channel(label: str | None, colour: str | None) -> dict[str, str]:
    return ({"label": label} if label else {}) | {"color": colour or WHITE}


def supported_tags(tags: Mapping[str, Any]) -> list[str]:
    """Which of the tags that describe a stack its description holds whole."""
    calibration = tags.get("calibration", {}).values()
    whole = {
        "hyperstack": True,
        "calibration": all(
            "translation" not in known and known.get("unit", "meter") in _SYMBOLS
            for known in calibration
        ),
        "channels": all(known.keys() <= {"label", "color"} for known in tags.get("channels", ())),
    }
    return [name for name, fits in whole.items() if fits]


def stack_axes(header: Header) -> dict[str, int]:
    """The sizes of T and Z in the order of the frames. Other dimensions become part of T."""
    axes = header.axes
    leading = [(axes.names[n].casefold(), axes.shape[n]) for n in axes.leading if axes.shape[n] > 1]
    if leading and leading[-1][0] == "z":
        return {"T": axes.frames // leading[-1][1], "Z": leading[-1][1]}
    if leading and leading[0][0] == "z":
        return {"Z": leading[0][1], "T": axes.frames // leading[0][1]}
    return {"T": axes.frames, "Z": 1}


def suits_imagej(header: Header, samples: int) -> bool:
    types = ("uint8", "uint16", "float32") if samples == 1 else ("uint8",) * (samples == 3)
    return header.dtype.name in types and [*stack_axes(header)] == ["T", "Z"]


def ome_fields(header: Header, tags: Mapping[str, Any], samples: int) -> ifd.Directory:
    """The first page's OME-XML, for pages that have this many samples each."""
    sizes, channels = stack_axes(header), header.axes.channels // samples
    metadata: dict[str, Any] = {
        key: tags[name]
        for name, key in (("title", "Name"), ("description", "Description"))
        if name in tags
    }
    for dim, known in calibration_of(tags).items():
        unit = _SYMBOLS.get(known.get("unit"), None if dim == "t" else "reference frame")
        if dim in _SIZES and unit:
            metadata |= {_SIZES[dim]: known.get("scale", 1.0), f"{_SIZES[dim]}Unit": unit}
    if samples == 1 and len(listed := tags.get("channels", ())) == channels:
        metadata["Channel"] = [
            {"Color": int.from_bytes(_rgb(known) + b"\xff", signed=True)}
            | ({"Name": known["label"]} if "label" in known else {})
            for known in listed
        ]
    extra = (samples,) if samples > 1 else ()
    xml = tifffile.OmeXml(Creator="bigenhance")
    try:
        xml.addimage(
            header.dtype,
            (*sizes.values(), channels, *header.axes.image, *extra),
            (header.axes.frames * channels, 1, 1, *header.axes.image, samples),
            axes="".join(sizes) + "CYX" + "S" * len(extra),
            **metadata,
        )
    except tifffile.OmeXmlError as error:
        raise InputError(f"OME-TIFF cannot hold this ({error}); set output.dtype") from None
    # Without the random UUID, the same pixels give the same bytes.
    text = re.sub(' UUID="[^"]*"', "", xml.tostring(declaration=True), count=1)
    return {DESCRIPTION: Field.of(ifd.ASCII, text)}


def imagej_fields(
    header: Header, tags: Mapping[str, Any], samples: int, order: str
) -> ifd.Directory:
    """The first page's ImageJ description, with its labels, colours and pixel size."""
    calibration = tags.get("calibration", {})
    fields: ifd.Directory = {}
    metadata: dict[str, Any] = {}
    for dim, size, unit in (
        ("x", None, "unit"),
        ("y", None, "yunit"),
        ("z", "spacing", "zunit"),
        ("t", "finterval", "tunit"),
    ):
        if size and dim in calibration:
            metadata[size] = calibration[dim].get("scale", 1.0)
        symbol = _SYMBOLS.get(calibration.get(dim, {}).get("unit"))
        symbol = {"µm": "um", "µs": "us", "in": "inch", "s": "sec"}.get(symbol or "", symbol)
        if symbol and symbol != metadata.get("unit"):
            metadata[unit] = symbol
    if {"x", "y"} <= calibration.keys():
        density = {dim: 1 / calibration[dim].get("scale", 1.0) for dim in "xy"}
        metadata.setdefault("unit", "pixel")
        fields |= exif.directory({"resolution": density | {"unit": None}})

    channels, arrays = header.axes.channels // samples, dict[str, Any]()
    if samples == 1 and len(listed := tags.get("channels", ())) == channels:
        if any("label" in known for known in listed):
            arrays["Labels"] = [known.get("label", "") for known in listed] * header.axes.frames
        if any(known.get("color", WHITE) != WHITE for known in listed):
            ramps = (np.outer([*_rgb(known)], range(256)) // 255 for known in listed)
            arrays["LUTs"], metadata["mode"] = [ramp.astype("u1") for ramp in ramps], "composite"
    for code, kind, _, data, _ in tifffile.imagej_metadata_tag(arrays, order):  # type: ignore[arg-type]
        fields[code] = Field.of(kind, np.frombuffer(data, "u1" if kind == ifd.BYTE else "u4"))
    shape = (*stack_axes(header).values(), channels, *header.axes.image, samples)
    text = tifffile.imagej_description(shape, "TZCYXS", rgb=samples > 1, **metadata)
    return fields | {DESCRIPTION: Field.of(ifd.ASCII, text)}


def _rgb(channel: Mapping[str, Any]) -> bytes:
    colour = str(channel.get("color"))
    return bytes.fromhex(colour if re.fullmatch("[0-9A-Fa-f]{6}", colour) else WHITE)
