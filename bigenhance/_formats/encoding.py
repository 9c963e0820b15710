"""Updates metadata after a step has changed the encoding of light, such as Cineon to sRGB."""

from dataclasses import replace

from bigenhance._formats import exif
from bigenhance._formats.base import Details

_DESCRIBE_THE_OLD = ("icc_profile", "gamma", "srgb_intent", "cicp")
_DPX_REFERENCES = ("low_code", "low_quantity", "high_code", "high_quantity")
_DPX_TRANSFER = {"srgb": 0, "cineon": 1, "linear": 2}  # SMPTE 268M has no code for sRGB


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
