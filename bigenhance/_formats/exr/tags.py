"""OpenEXR's attributes, as OpenImageIO names them, to and from tags.

The tag ``exr`` holds ``channels``, ``origin`` and ``display_window`` where they are not the
defaults, and, as ``[type, value]``, each attribute that has no tag of its own.
"""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from bigenhance._formats.dpx.tags import timecode_text
from bigenhance._formats.video.timing import timecode_number

_TEXTS = {
    "description": "ImageDescription",
    "copyright": "Copyright",
    "date": "DateTime",
    "title": "DocumentName",
    "artist": "Artist",
    "make": "Make",
    "model": "Model",
}
_KEYCODE = {"manufacturer": 2, "film_type": 2, "prefix": 6, "count": 4, "perf_offset": 2}  # digits
_PERFORATIONS = (4, 64)  # in a frame and in a count: 35 mm film, and OpenEXR's default
_TIMECODE, _KEY, _RATE = "smpte:TimeCode", "smpte:KeyCode", "FramesPerSecond"
# Not carried: attributes that describe how the input is stored, or that have their default value.
_STORAGE = re.compile(r"oiio:.*|openexr:.*|compression|textureformat|type|version|chunkCount")
_DEFAULTS = {"PixelAspectRatio": 1, "screenWindowCenter": [0, 0], "screenWindowWidth": 1}
HELD = (*_TEXTS, "timecode", "keycode", "frame_rate", "chromaticities", "exr")


def usual_channels(colours: int, alpha: bool) -> list[str]:
    # OpenEXR sorts channels by name.
    names = {1: ["Y"], 3: ["R", "G", "B"]}.get(colours, [f"band{n:05}" for n in range(colours)])
    return names + ["A"] * alpha


def read_tags(spec: Any) -> tuple[dict[str, Any], list[str]]:
    own: dict[str, Any] = {}
    lost = []
    for attribute in spec.extra_attribs:
        name, value = attribute.name, np.asarray(attribute.value)
        if _STORAGE.fullmatch(name):
            continue
        if value.dtype.kind not in "iufU" or (
            value.dtype.kind == "f" and not np.isfinite(value).all()
        ):
            lost.append(name)
        elif value.tolist() not in ("", _DEFAULTS.get(name)):
            own[name] = [str(attribute.type), value.tolist()]

    def take(name: str, kind: str) -> Any:
        return own.pop(name)[1] if own.get(name, [None])[0] == kind else None

    tags = {tag: text for tag, name in _TEXTS.items() if (text := take(name, "string"))}
    if points := take("chromaticities", "float[8]"):
        tags["chromaticities"] = points[6:] + points[:6]  # white comes first, as in PNG
    if (rate := take(_RATE, "rational")) and min(rate) > 0:
        tags["frame_rate"] = rate[0] / rate[1]
    if timecode := take(_TIMECODE, "timecode"):
        tags["timecode"] = timecode_text(timecode[0])
        own |= {"user_bits": timecode[1]} if timecode[1] else {}
    if key := take(_KEY, "keycode"):
        fields = zip(_KEYCODE.items(), key, strict=False)
        tags["keycode"] = {name: str(n).zfill(digits) for (name, digits), n in fields}
        own |= {} if tuple(key[5:]) == _PERFORATIONS else {"perforations": key[5:]}

    alpha = spec.alpha_channel >= 0
    if list(spec.channelnames) != usual_channels(spec.nchannels - alpha, alpha):
        own["channels"] = list(spec.channelnames)
    display = [spec.full_x, spec.full_y, spec.full_width, spec.full_height]
    if [spec.x, spec.y, spec.width, spec.height] != display or spec.x or spec.y:
        own |= {"origin": [spec.x, spec.y], "display_window": display}
    notices = [f"these attributes are not carried: {', '.join(lost)}"] if lost else []
    return tags | ({"exr": own} if own else {}), notices


def write_tags(tags: Mapping[str, Any]) -> tuple[dict[str, tuple[str, Any]], list[str]]:
    """The type and value of each attribute, and notices."""
    own, notices = dict(tags.get("exr", {})), []
    for name in ("channels", "origin", "display_window"):
        own.pop(name, None)
    user_bits, perforations = own.pop("user_bits", 0), own.pop("perforations", _PERFORATIONS)
    # Given no date, the library writes the current time, so outputs would not be reproducible.
    attributes: dict[str, tuple[str, Any]] = {"DateTime": ("string", "")}
    attributes |= {name: (kind, value) for name, (kind, value) in own.items()}
    attributes |= {name: ("string", tags[tag]) for tag, name in _TEXTS.items() if tag in tags}
    if points := tags.get("chromaticities"):
        attributes["chromaticities"] = "float[8]", points[2:] + points[:2]
    if "frame_rate" in tags:
        rate = Fraction(tags["frame_rate"]).limit_denominator(1001)
        attributes[_RATE] = "rational", rate.as_integer_ratio()
    if "timecode" in tags:
        attributes[_TIMECODE] = "timecode", (timecode_number(tags), user_bits)
    if "keycode" in tags:
        key = [str(tags["keycode"].get(name, 0)).strip() for name in _KEYCODE]
        if all(n.isdecimal() and len(n) <= d for n, d in zip(key, _KEYCODE.values(), strict=True)):
            attributes[_KEY] = "keycode", (*map(int, key), *perforations)
        else:
            notices.append("OpenEXR output cannot hold a keycode that is not all digits")
    return attributes, notices
