"""Tags that differ from frame to frame, as coordinates along ``t``, which zarr keeps.

A coordinate holds one tag, or one key of a tag that is a mapping. Its attributes say which.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bigenhance._formats.base import Axes, Coordinate, Details

Flat = dict[tuple[str, ...], Any]  # by tag, or by tag and key; None for an absent value
_TAG, _KEY, _JSON = "frame_tag", "frame_tag_key", "frame_tag_json"


def flattened(tags: Mapping[str, Any]) -> Flat:
    flat: Flat = {}
    for tag, value in tags.items():
        if isinstance(value, dict) and value and None not in value.values():
            flat |= {(tag, key): item for key, item in value.items()}
        else:
            flat[tag,] = value
    return flat


def nested(flat: Flat, common: Mapping[str, Any]) -> dict[str, Any]:
    """The ``common`` tags with these values added."""
    tags = dict(common)
    for (tag, *key), value in flat.items():
        if value is not None:
            tags[tag] = {**tags.get(tag, {}), key[0]: value} if key else value
    return tags


def changes(first: Flat, other: Flat) -> Flat:
    changed = {name: other.get(name) for name, value in first.items() if other.get(name) != value}
    if other.keys() <= first.keys():
        return changed
    return changed | {n: v for n, v in other.items() if n not in first and v is not None}


def split(first: Flat, frames: Sequence[Flat]) -> tuple[dict[str, Any], dict[str, Coordinate]]:
    """The tags common to all frames, and coordinates for the rest, from each one's ``changes``."""
    varying = sorted({name for frame in frames for name in frame})
    coords = {
        ".".join(name): _coordinate(name, [frame.get(name, first.get(name)) for frame in frames])
        for name in varying
    }
    return nested({k: v for k, v in first.items() if k not in varying}, {}), coords


def holds_a_tag(coordinate: Coordinate) -> bool:
    return _TAG in coordinate.attrs


def along_frames(details: Details, axes: Axes) -> dict[str, Coordinate]:
    """The coordinates that have one value for each frame."""
    along = [(axes.names[axis],) for axis in axes.leading if axes.shape[axis] == axes.frames]
    return {name: c for name, c in details.coords.items() if c.dims in along}


def separated(details: Details, axes: Axes) -> tuple[list[Coordinate], Details]:
    """The coordinates that hold tags, and the details with each one's longest value in its place.

    A frame with those details gives every notice, and the largest size.
    """
    tagged = {name: c for name, c in along_frames(details, axes).items() if holds_a_tag(c)}
    longest: Flat = {}
    for coordinate in tagged.values():
        lengths = [len(text) * (text != "null") for text in map(str, coordinate.values.tolist())]
        longest |= of_frame([coordinate], int(np.argmax(lengths)))
    coords = {name: c for name, c in details.coords.items() if name not in tagged}
    tags = nested(longest, details.tags)
    tags.pop("page_size", None)
    return [*tagged.values()], replace(details, coords=coords, tags=tags)


def of_frame(coords: Sequence[Coordinate], frame: int) -> Flat:
    flat: Flat = {}
    for coordinate in coords:
        attrs, value = coordinate.attrs, coordinate.values.item(frame)
        name = tuple(attrs[part] for part in (_TAG, _KEY) if part in attrs)
        flat[name] = json.loads(value) if attrs.get(_JSON) else value
    return flat


def _coordinate(name: tuple[str, ...], values: list[Any]) -> Coordinate:
    attrs: dict[str, Any] = dict(zip((_TAG, _KEY), name, strict=False))
    kinds = set(map(type, values))
    if kinds in ({int}, {float}):
        return Coordinate(("t",), np.array(values), attrs)
    if kinds != {str}:
        values, attrs[_JSON] = [json.dumps(value) for value in values], 1
    return Coordinate(("t",), np.array(values, object), attrs)
