"""The names of a reel's frames: patterns such as ``reel7.%06d.dpx``, and what matches them."""

import re
from pathlib import Path

from bigenhance._storage import storage

_FIELD = re.compile(r"%(?:0([1-9]\d?))?d(?![^\W\d_])")  # but not as in "100%dark"


def is_pattern(path: Path) -> bool:
    """Whether the name has one ``%d`` or ``%06d``, and no file or store has that literal name."""
    return len(_FIELD.findall(path.name)) == 1 and not storage.exists(path)


def frame_name(pattern: str, number: int) -> str:
    # The % operator would trip over any other per cent sign.
    return _FIELD.sub(lambda field: str(number).zfill(int(field[1] or 0)), pattern)


def frame_names(pattern: Path) -> list[str]:
    """The files that match, in numeric order. The suffix may be in any letter case."""
    return [name for _, name in numbered_frames(pattern)]


def numbered_frames(pattern: Path) -> list[tuple[int, str]]:
    before, digits, after = _FIELD.split(pattern.name)
    stem, dot, suffix = after.rpartition(".")
    ending = f"{re.escape(stem + dot)}(?i:{re.escape(suffix)})"
    wanted = re.compile(f"{re.escape(before)}([0-9]+){ending}")
    matches = filter(None, map(wanted.fullmatch, files_in(pattern.parent)))
    return sorted(
        (int(match[1]), match[0])
        for match in matches
        if not digits or match[1] == str(int(match[1])).zfill(int(digits))
    )


def files_in(folder: Path) -> list[str]:
    if not storage.is_folder(folder):
        return []
    return [name for name, is_folder in storage.entries(folder).items() if not is_folder]
