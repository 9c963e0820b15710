"""Lists what a stream holds besides its pixels and tags, so that it is not lost in silence."""

import re
from typing import Any

from bigenhance._formats.inventory import Inventory
from bigenhance._formats.video.decoding import Decoded
from bigenhance._formats.video.library import descriptions
from bigenhance._formats.video.traits import has_dv_captions

_NAMES = {
    "A53_CC": "closed captions",
    "AFD": "the active format description",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "DOVI_METADATA": "Dolby Vision data",
    "DOVI_RPU_BUFFER": "Dolby Vision data",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "ICC_PROFILE": "an ICC profile",
    "MASTERING_DISPLAY_METADATA": "HDR mastering data",
    "S12M_TIMECODE": "the frames' own timecodes",
}
# The rotation, which is a tag, and what encoders put in nearly every stream.
_NO_LOSS = ("DISPLAYMATRIX", "GOP_TIMECODE", "PANSCAN", "SEI_UNREGISTERED")
_CROP = re.compile(r"^ +Frame Cropping: (\d+)/(\d+)/(\d+)/(\d+)", re.MULTILINE)


def side_data(decoded: Decoded) -> list[str]:
    """The names of what a frame has beside its pixels."""
    kinds = [kind.name for kind in decoded.frame.side_data.keys()]  # noqa: SIM118
    kinds += ["A53_CC"] * has_dv_captions(decoded)
    return [_NAMES.get(k, k.lower().replace("_", " ")) for k in kinds if k not in _NO_LOSS]


def find_extras(stream: Any, first: Decoded) -> Inventory[Any]:
    """The first frame's side data, and the container's crop."""
    found = Inventory[Any]("these parts of the video are not carried: {}")
    for name in side_data(first):
        found.add(name, None)
    if (crop := _CROP.search(descriptions(stream.container).get(stream.index, ""))) and any(
        map(int, crop.groups())
    ):
        sides = "{} left, {} right, {} top and {} bottom".format(*crop.groups())
        found.add("crop", crop[0], f"a crop of {sides} (whole frames are read)")
    return found
