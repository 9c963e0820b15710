"""The tags that say how samples stand for light: reading them, and updating them after a change."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from imagecodecs import CmsError

from bigenhance._formats import exif
from bigenhance._formats.base import Details
from bigenhance._formats.tags import decoded, encoded
from bigenhance._numerics.profiles import SRGB_POINTS, Space, gamma_profile, name_of

_DESCRIBE_THE_OLD = ("icc_profile", "gamma", "srgb_intent", "cicp")
_DPX_REFERENCES = ("low_code", "low_quantity", "high_code", "high_quantity")
_DPX_TRANSFER = {"srgb": 0, "cineon": 1, "linear": 2}  # SMPTE 268M has no code for sRGB


def profile_of(tags: Mapping[str, Any], channels: int) -> bytes | None:
    """The ICC profile, or one made from PNG's gamma and chromaticities."""
    if "icc_profile" in tags:
        return decoded(tags["icc_profile"])
    gamma, points = tags.get("gamma", 0), tuple(tags.get("chromaticities", ()))
    if "srgb_intent" in tags or not 0.1 <= gamma <= 10 or channels not in (1, 3):
        return None
    # Programs write a gamma of 1 / 2.2, with these primaries or none, when they mean sRGB.
    usual = not points or np.allclose(points, SRGB_POINTS, atol=0.002)
    if usual and abs(gamma - 1 / 2.2) < 0.005:
        return None
    try:
        return gamma_profile(channels, 1 / gamma, points or SRGB_POINTS)
    except CmsError:  # chromaticities that span no colours
        return gamma_profile(channels, 1 / gamma)


def profile_name(tags: Mapping[str, Any]) -> str | None:
    if "icc_profile" in tags:
        return name_of(decoded(tags["icc_profile"]))
    if "srgb_intent" in tags:
        return "sRGB"
    return f"gamma {1 / tags['gamma']:.3g}" if tags.get("gamma") else None


def space_of(tags: Mapping[str, Any], channels: int) -> Space | None:
    """The samples' colour space. None stands for sRGB, and for a profile that is of no use."""
    profile = profile_of(tags, channels)
    return _unless_srgb(Space(profile, channels)) if profile else None


@lru_cache(maxsize=8)
def _unless_srgb(space: Space) -> Space | None:
    return space if space.is_usable() and not space.is_srgb() else None


def with_profile(details: Details, profile: bytes) -> Details:
    tags = recoded(details, "srgb")[0].tags
    tags = {name: tag for name, tag in tags.items() if name != "chromaticities"}
    return replace(details, tags=tags | {"icc_profile": encoded(profile)})


def recoded(details: Details, encoding: str) -> tuple[Details, list[str]]:
    """The details without the colour tags of the old encoding, and notices of those dropped."""
    tags = {name: tag for name, tag in details.tags.items() if name not in _DESCRIBE_THE_OLD}
    notices = [
        f"samples are now {encoding}, so the input's {name} is left out"
        for name in details.tags
        if name not in tags
    ]
    if "exif" in tags:
        tags["exif"] = exif.without_colour(tags["exif"])
    if "dpx" in tags:
        fields = {name: value for name, value in tags["dpx"].items() if name not in _DPX_REFERENCES}
        tags["dpx"] = fields | {"transfer": _DPX_TRANSFER[encoding]}
    return replace(details, tags=tags), notices
