"""Finds an array's row, column and channel dimensions, and its alpha channel.

Without names, the channels are last if that axis has at most 4 entries, or else first if that one
has. A last axis of up to 16 counts too, when both others are four times as long. For a named array,
``input.dims`` may list its own names, ending with rows and columns. The label ``A`` is alpha at the
end or beside R, G and B; in others' OME-Zarr, only ``alpha`` is.
"""

from collections.abc import Sequence

from bigenhance._errors import InputError
from bigenhance._formats.base import Axes

_NAMES = {
    "y": "y lat latitude row rows height line lines northing rlat south_north ny",
    "x": "x lon long longitude col cols column columns width easting rlon west_east nx",
    "c": "c band bands channel channels rgb rgba color colour colors colours wavelength",
    "t": "t time times frame frames page pages z depth plane slice level",
}
BAND_NAMES = ("band", "bands", "wavelength")  # channels that need not be colours
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_EXAMPLE = "such as [y, x, c] for channels last or [t, y, x] for a stack of grey images"


def role_of(name: str | None) -> str | None:
    """The role that a dimension's name implies: ``y``, ``x``, ``c``, ``t`` (frames) or None."""
    return _ROLES.get(name.casefold()) if name else None


def infer_axes(
    shape: Sequence[int], names: Sequence[str | None] | None, dims: Sequence[str] | None
) -> Axes:
    """Assign roles from ``dims`` (the user's ``input.dims``), else the names, else the shape."""
    shape = tuple(int(size) for size in shape)
    if len(shape) < 2:
        raise InputError(f"an image needs at least two dimensions, but the shape is {shape}")
    if 0 in shape:
        raise InputError(f"the image has no pixels: its shape is {shape}")
    stored: list[str | None] = [None] * len(shape)
    if names and len(names) == len(shape):
        stored = list(names)
    roles = _inferred(shape, stored) if dims is None else _declared(shape, stored, list(dims))

    chosen: list[str] = []
    for axis, (name, fallback) in enumerate(zip(stored, dims or roles, strict=True)):
        name = name or fallback or "t"
        taken = name in chosen or (not stored[axis] and name in stored)
        chosen.append(f"{name}_{axis}" if taken else name)
    channel = roles.index("c") if "c" in roles else None
    return Axes(tuple(chosen), shape, roles.index("y"), roles.index("x"), channel)


def find_alpha(axes: Axes, labels: Sequence[str] | None, declared: bool | None) -> int | None:
    """The alpha channel, from ``input.alpha_channel``, else the labels, else the channel count."""
    last = axes.channels - 1
    if declared and last == 0:
        raise InputError("input.alpha_channel is true, but the image has only one channel")
    if declared is not None:
        return last if declared else None
    if axes.c is None or last == 0:
        return None
    if labels is not None:
        folded = [str(label).casefold() for label in labels]
        if "alpha" in folded:
            return folded.index("alpha")
        # Elsewhere "a" is as likely to be a band of A, B, C or of L, a, b.
        if folded[-1:] == ["a"] or sorted(folded) == ["a", "b", "g", "r"]:
            return folded.index("a")
        return None
    if axes.names[axes.c].casefold() in BAND_NAMES:
        return None
    grey_and_alpha = axes.channels == 2 and axes.c == len(axes.shape) - 1
    return last if axes.channels == 4 or grey_and_alpha else None


def guessed_alpha_notice(axes: Axes) -> str:
    return (
        f"the last of {axes.channels} channels is taken as alpha and left unchanged; "
        "set input.alpha_channel: false to enhance it"
    )


def _inferred(shape: tuple[int, ...], names: list[str | None]) -> list[str | None]:
    roles = [role_of(name) for name in names]
    unknown = [axis for axis, role in enumerate(roles) if role is None]
    lacking = [role for role in "yx" if role not in roles]
    if len(lacking) == 2 and len(unknown) == 3 and "c" not in roles:
        channel = _short_end([shape[axis] for axis in unknown])
        if channel is not None:
            roles[unknown.pop(channel)] = "c"
    if lacking and len(unknown) == len(lacking):
        for axis, role in zip(unknown, lacking, strict=True):
            roles[axis] = role
    elif not lacking and "c" not in roles and roles[-1] is None and shape[-1] <= 4:
        roles[-1] = "c"
    if not _complete(roles):
        raise InputError(
            f"cannot tell the rows, columns and channels of {_describe(shape, names)}. "
            f"Set input.dims to one name for each axis, {_EXAMPLE}"
        )
    return roles


def _short_end(shape: list[int]) -> int | None:
    """The channel axis of a 3-D shape: the last or else the first, if short enough. Or None."""
    if shape[2] <= 4:
        return 2
    if shape[0] <= 4:
        return 0
    return 2 if shape[2] <= 16 and 4 * shape[2] <= min(shape[:2]) else None


def _declared(shape: tuple[int, ...], names: list[str | None], dims: list[str]) -> list[str | None]:
    given = f"input.dims is [{', '.join(dims)}]"
    if len(dims) != len(shape):
        raise InputError(
            f"{given}, but {_describe(shape, names)} has {len(shape)} axes: give one name for each"
        )
    roles = [role_of(name) for name in dims]
    if len(set(dims)) == len(dims) and set(dims) == set(names):
        if not _complete(roles) and {*roles[-2:]} <= {None, "y", "x"}:
            if len(dims) > 2 and roles[-3] is None and "c" not in roles:
                raise InputError(
                    f"{given}, which does not say whether '{dims[-3]}' holds channels or separate "
                    f"images. Give each axis of {_describe(shape, names)} its role, {_EXAMPLE}"
                )
            roles[-2:] = "y", "x"
        roles = [roles[dims.index(str(name))] for name in names]
    if not _complete(roles):
        raise InputError(f"{given}, but it needs one y, one x and at most one c, {_EXAMPLE}")
    return roles


def _complete(roles: list[str | None]) -> bool:
    return roles.count("y") == roles.count("x") == 1 and roles.count("c") <= 1


def _describe(shape: tuple[int, ...], names: list[str | None]) -> str:
    sizes = (f"{name}: {n}" if name else str(n) for name, n in zip(names, shape, strict=True))
    return f"the array of shape ({', '.join(sizes)})"
