"""Decides how colours are converted, and what the output's metadata says of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Literal

import numpy as np

from bigenhance._engine.planning.program import Program
from bigenhance._errors import InputError
from bigenhance._formats.base import Details
from bigenhance._formats.encoding import profile_name, profile_of, recoded, space_of, with_profile
from bigenhance._numerics.profiles import Conversion, Space, name_of, srgb_profile
from bigenhance._storage import storage
from bigenhance._storage.faults import retried
from bigenhance.steps._shared.base import NamedFile

Profile = Literal["srgb"] | NamedFile | None

_LARGEST_PROFILE = 2**25  # bytes
_MATTERS = 10 / 255  # how far a profile's greys are from sRGB's, when the papers' methods differ
_HOLD_PROFILES = "zarr", "TIFF", "PNG", "JPEG"
_EXPECT_SRGB = {"unfade", "flatten"}
_ASK_FOR_VALUES = {"transfer", "lut", "grade"}  # whoever writes these knows what is stored


def managed_space(details: Details, channels: int, managed: bool) -> Space | None:
    """The input's space, if the steps need it converted to sRGB."""
    return space_of(details.tags, channels) if managed else None


def for_output(
    details: Details, channels: int, managed: bool, profile: Profile, program: Program
) -> Conversion | None:
    """The conversion of the steps' result, if it needs one."""
    source, encoding = space_of(details.tags, channels), _encoding(program)
    if encoding not in (None, "srgb"):
        if profile:
            raise InputError(f"output.profile cannot describe {encoding} samples; end with sRGB")
        return None
    managed = managed and source is not None
    result = None if managed or encoding else source
    target = _target(profile, channels) if profile else source if managed else result
    return Conversion(source, result, target, managed) if managed or target != result else None


def outside_region(conversion: Conversion | None) -> Conversion | None:
    """The conversion of samples that no step sees."""
    if conversion is None or conversion.source == conversion.target:
        return None
    return replace(conversion, result=conversion.source, managed=False)


def described(
    details: Details, managed: bool, profile: Profile, program: Program
) -> tuple[Details, list[str]]:
    """The input's metadata, with the output's colour tags, and any notices."""
    channels, encoding = len(program.decoder.colours), _encoding(program)
    source, notices = space_of(details.tags, channels), []
    stated = profile_of(details.tags, channels)
    if stated and (managed or profile) and not Space(stated, channels).is_usable():
        notices.append(
            f"the input's colour profile ({name_of(stated)}) is damaged or is for other channels, "
            "so its samples are taken for sRGB"
        )
    if source and not managed and _matters(source, program.steps):
        notices.append(
            "the steps act on the stored values, which are not sRGB's "
            f"({profile_name(details.tags)}). To get the picture that sRGB would give, set "
            "input.color: managed"
        )
    if profile:
        return with_profile(details, _profile(profile, channels)), notices
    if encoding and not (managed and stated and encoding == "srgb"):
        details, dropped = recoded(details, encoding)
        notices += dropped
    return details, notices


def untagged(details: Details, channels: int, format: str) -> list[str]:
    """A notice, if an output of this format cannot say that its samples are not sRGB."""
    if format.startswith(_HOLD_PROFILES) or not space_of(details.tags, channels):
        return []
    return [
        f"{format} output holds no colour profile, so viewers will not know that its samples are "
        f"{profile_name(details.tags)}. To convert them, set output.profile: srgb"
    ]


def _encoding(program: Program) -> str | None:
    return next((notes["encoding"] for notes in program.notes[::-1] if "encoding" in notes), None)


def _matters(source: Space, steps: Sequence[str]) -> bool:
    if "transfer" in steps or _ASK_FOR_VALUES.issuperset(steps):
        return False
    other_greys = abs(source.greys() - np.linspace(0, 1, 256)).max() > _MATTERS
    return bool(other_greys) or not _EXPECT_SRGB.isdisjoint(steps)


def _target(profile: Literal["srgb"] | NamedFile, channels: int) -> Space | None:
    if channels not in (1, 3):
        raise InputError(f"output.profile is for grey or RGB, but there are {channels} channels")
    if profile == "srgb":
        return None
    if not (space := Space(_profile(profile, channels), channels)).is_usable():
        kind = "grey" if channels == 1 else "RGB"
        raise InputError(f"output.profile, {profile.file}, is not an ICC profile for {kind} output")
    return None if space.is_srgb() else space


@lru_cache(maxsize=4)
def _profile(profile: Literal["srgb"] | NamedFile, channels: int) -> bytes:
    if profile == "srgb":
        return srgb_profile(channels)
    place = storage.locate(profile.file)
    return retried(lambda: storage.read_bytes(place, slice(0, _LARGEST_PROFILE)))
