"""OME-Zarr metadata: read from versions up to 0.6, written as 0.5."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from bigenhance._errors import InputError
from bigenhance._formats.axes import role_of
from bigenhance._formats.base import Header, Inventory
from bigenhance._formats.datasets import says_rgb
from bigenhance._formats.tags import calibration_of

GROUP_ATTRS = ("ome", "multiscales", "omero", "bioformats2raw.layout")
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


@dataclass(frozen=True)
class LevelMetadata:
    """What a multiscale group says about one of its arrays."""

    names: tuple[str, ...]
    roles: tuple[str, ...]  # names that ``infer_axes`` knows, chosen by each axis's type
    calibration: tuple[dict[str, Any], ...]  # each axis's scale, translation and unit, if any
    channels: tuple[dict[str, Any], ...]  # label, colour and the like
    name: str | None
    notices: list[str]


def level_paths(attrs: Mapping[str, Any]) -> list[str]:
    """A multiscale group's arrays, finest first; none for any other group."""
    paths = [str(dataset["path"]) for dataset in _multiscale(attrs).get("datasets", ())]
    return [path for path in paths if not {"..", "/"} & set(PurePosixPath(path).parts)]


def read_level(attrs: Mapping[str, Any], path: str) -> LevelMetadata | None:
    multiscale = _multiscale(attrs)
    dataset = next((d for d in multiscale.get("datasets", ()) if str(d["path"]) == path), None)
    if dataset is None:
        return None
    axes = _axes(multiscale, dataset)

    left = Inventory[None]("these OME coordinate transformations are not carried: {}")
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for owner in (dataset, multiscale):
        # From 0.6 on, the group's own transformations lead to further coordinate systems.
        further = owner is multiscale and "coordinateSystems" in multiscale
        for transform in _in_order(owner.get("coordinateTransformations")):
            if further or transform.keys().isdisjoint(("scale", "translation")):
                left.add(transform.get("type"), None)
            else:
                factor = transform.get("scale", 1)
                scale, shift = scale * factor, shift * factor + transform.get("translation", 0)
    calibration = tuple(
        ({"scale": float(size)} if size != 1 else {})
        | ({"translation": float(start)} if start else {})
        | ({"unit": axis["unit"]} if axis.get("unit") else {})
        for axis, size, start in zip(axes, scale, shift, strict=True)
    )

    # A display window describes the input's values, which are about to change.
    listed = (_section(attrs).get("omero") or {}).get("channels") or ()
    channels = tuple({k: v for k, v in channel.items() if k != "window"} for channel in listed)
    names = tuple(axis["name"] for axis in axes)
    return LevelMetadata(
        names, _roles(axes), calibration, channels, multiscale.get("name"), left.notices()
    )


def describe(header: Header, paths: Sequence[str], tags: Mapping[str, Any]) -> dict[str, Any]:
    """The ``ome`` attribute of a pyramid whose levels each halve the one before."""
    names = header.axes.names
    calibration = [calibration_of(tags).get(name, {}) for name in names]
    axes = [
        {"name": name, "type": _TYPES[name]} | ({"unit": known["unit"]} if "unit" in known else {})
        for name, known in zip(names, calibration, strict=True)
    ]
    scale = np.array([known.get("scale", 1.0) for known in calibration])
    shift = np.array([known.get("translation", 0.0) for known in calibration])
    datasets = []
    for level, path in enumerate(paths):
        factor = np.array([2.0**level if name in "yx" else 1.0 for name in names])
        transforms = [
            {"type": "scale", "scale": (scale * factor).tolist()},
            # Coordinates are those of pixel centres, and a mean lies at its block's centre.
            {"type": "translation", "translation": (shift + scale * (factor - 1) / 2).tolist()},
        ]
        datasets.append({"path": path, "coordinateTransformations": transforms})
    name = tags.get("title", "image")
    multiscale = {"name": name, "type": "mean", "axes": axes, "datasets": datasets}
    described: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}

    if len(tags.get("channels", ())) == header.axes.channels:
        whole = header.dtype.kind != "f"
        low, high = (np.iinfo(header.dtype).min, np.iinfo(header.dtype).max) if whole else (0, 1)
        window = {"min": low, "max": high, "start": low, "end": high}
        channels = [{"color": "FFFFFF", **known, "window": window} for known in tags["channels"]]
        described["omero"] = {"channels": channels}
        if says_rgb(header, tags):
            described["omero"]["rdefs"] = {"model": "color"}
    return described


def _section(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    return attrs["ome"] if isinstance(attrs.get("ome"), dict) else attrs


def _multiscale(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    listed, version = _section(attrs).get("multiscales"), _section(attrs).get("version")
    first = listed[0] if isinstance(listed, list) and listed else {}
    newer = "ome" in attrs and version and not re.match(r"0\.[1-6](?!\d)", str(version))
    if first and newer:
        raise InputError(f"OME-Zarr {version} is not supported; convert it to version 0.5 or 0.6")
    return first


def _axes(multiscale: Mapping[str, Any], dataset: Mapping[str, Any]) -> list[dict[str, Any]]:
    """From 0.6 on, the axes are those of the coordinate system that the array is mapped to."""
    if systems := multiscale.get("coordinateSystems"):
        outputs = [one.get("output") for one in dataset.get("coordinateTransformations") or ()]
        names = [output.get("name") if isinstance(output, dict) else output for output in outputs]
        multiscale = next((system for system in systems if system.get("name") in names), systems[0])
    # Before 0.4, axes were bare names, and before 0.3 always these five.
    return [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]


def _in_order(transforms: Any) -> Iterator[Mapping[str, Any]]:
    for transform in transforms or ():
        if transform.get("type") == "sequence":
            yield from _in_order(transform["transformations"])
        elif transform.get("type") != "identity":
            yield transform


def _roles(axes: list[dict[str, Any]]) -> tuple[str, ...]:
    spatial = [axis["name"] for axis in axes if axis.get("type") == "space"]
    by_order = dict(zip(reversed(spatial), "xyz", strict=False))
    if {"y", "x"} <= {role_of(name) for name in spatial}:
        by_order = {}
    by_type = {"channel": "c", "time": "t"}
    return tuple(
        by_type.get(axis.get("type", "")) or by_order.get(axis["name"]) or axis["name"]
        for axis in axes
    )
