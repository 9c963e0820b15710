"""The names of a reel's frames, from a pattern such as ``reel7.%06d.dpx``, a glob or a folder.

Hidden files, subfolders and files with no image suffix are ignored. So, with a notice, are
unnumbered pictures, and a lone numbered one with another name and suffix. If several numbers of a
date and time change, as in ``2024-05-01_12.59.55.jpg``, all their digits make the frame's number.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from bigenhance._errors import InputError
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
    return [name for _, name in _numbered_frames(pattern)]


def _numbered_frames(pattern: Path) -> list[tuple[int, str]]:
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
    if storage.is_local(folder) and not storage.is_folder(folder):
        return []
    return [name for name, is_folder in storage.entries(folder).items() if not is_folder]


# --- Finding the sequence of numbered frames ---

_Numbered = list[tuple[int, str]]
_DIGITS = re.compile(r"([0-9]+)")
_DATE_AND_TIME = re.compile(r"(?<!\d)((?:19|20)\d\d(?:\D?\d\d){4,5})(?!\d)", re.ASCII)
_SHOWN = 5


@dataclass(frozen=True)
class Reel:
    """A reel's file names, kept as a pattern and numbers so that a long reel stays small."""

    folder: Path
    pattern: str  # with the suffix
    numbers: Sequence[int]  # a range, unless there are gaps
    # Names that differ from the pattern in letter case, padding or punctuation.
    irregular: dict[int, str]

    def name(self, frame: int) -> str:
        return self.irregular.get(frame) or frame_name(self.pattern, self.numbers[frame])


def find_reel(
    path: Path, suffixes: Collection[str], skip_missing: bool = False
) -> tuple[Reel, list[str]]:
    """The reel that a pattern, glob or folder refers to, and notices."""
    folder, notices = path.parent, []
    if is_pattern(path):
        pattern, frames = path.name, _numbered_frames(path)
        if frames and "%" not in path.suffix:  # use the files' case, to keep ``irregular`` small
            pattern = path.stem + Path(frames[0][1]).suffix
    else:
        folder, glob = (path, "*") if storage.is_folder(path) else (folder, path.name)
        pattern, frames, strays = _only_sequence(_pictures(folder, glob, suffixes))
        if strays:
            notices.append(f"these pictures are not taken as frames: {first_few(strays)}")
    if not frames:
        raise InputError(
            "no numbered frames are there; check input.path or -i, "
            "which may be a folder of frames or a pattern such as reel/%06d.dpx"
        )
    _check_numbers(frames)
    numbers: Sequence[int] = range(frames[0][0], frames[-1][0] + 1)
    if gaps := [(m + 1, n - 1) for (m, _), (n, _) in pairwise(frames) if n > m + 1]:
        spans = first_few([" to ".join(frame_name(pattern, n) for n in sorted({*g})) for g in gaps])
        if not skip_missing:
            whole = numbers[-1] - numbers[0] + 1
            raise InputError(
                f"the sequence lacks {whole - len(frames):,} of its {whole:,} frames: {spans}. "
                "Restore them, or set input.missing_frames: skip to take the frames that are there"
            )
        numbers = array("q", (number for number, _ in frames))
        notices.append(f"the frames follow each other across the gaps in their numbers: {spans}")
    reel = Reel(folder.absolute(), pattern, numbers, {})
    irregular = {n: name for n, (_, name) in enumerate(frames) if name != reel.name(n)}
    return replace(reel, irregular=irregular), notices


def first_few(items: Sequence[str], separator: str = ", ") -> str:
    rest = [f"and {len(items) - _SHOWN:,} more"] if len(items) > _SHOWN else []
    return separator.join([*items[:_SHOWN], *rest])


def _pictures(folder: Path, glob: str, suffixes: Collection[str]) -> list[str]:
    endings = tuple(suffixes)
    names = [n for n in files_in(folder) if n[0] != "." and n.lower().endswith(endings)]
    # Brackets are more often part of a name than a set of characters.
    for wanted in (glob.lower().replace("[", "[[]"), glob.lower()):
        if found := [name for name in names if fnmatchcase(name.lower(), wanted)]:
            return found
    return []


def _only_sequence(names: list[str]) -> tuple[str, _Numbered, list[str]]:
    """The pattern and frames of the sequence among pictures, and the pictures left over."""
    runs = sorted(_sequences(names), key=lambda run: -len(run[1]))
    if not runs:
        return "", [], []
    pattern, frames = runs[0]
    # A lone picture of another name and kind, such as a poster, is no sequence.
    kind, stem = Path(pattern).suffix.lower(), _text_parts(frames[0][1])[:-1]
    rivals = [
        f"{other} ({len(run):,})"
        for other, run in runs
        if len(run) > 1
        or len(frames) == 1
        or other.lower().endswith(kind)
        or _text_parts(run[0][1])[:-1] == stem
    ]
    if len(rivals) > 1:
        raise InputError(
            f"there are {len(rivals):,} sequences: {first_few(rivals)}. "
            f"Give the pattern of one as the input, such as {pattern} in that folder"
        )
    return pattern, frames, sorted(set(names) - {name for _, name in frames})


def _text_parts(name: str) -> tuple[str, ...]:
    """The text around a name's numbers, then its suffix. Digits in the suffix are not numbers."""
    stem, _, suffix = name.lower().rpartition(".")
    return (*_DIGITS.split(stem)[::2], suffix)


def _sequences(names: list[str]) -> list[tuple[str, _Numbered]]:
    alike = defaultdict(list)
    for name in names:
        if len(parts := _DIGITS.split(name.rpartition(".")[0])) > 1:
            alike[_text_parts(name)].append((parts, name))
    runs = []
    for group in alike.values():
        # The frame number is the last number that changes, as in reel7_0412_v2.
        places = range(1, len(group[0][0]), 2)
        changing = [at for at in places if len({parts[at] for parts, _ in group}) > 1]
        if len(changing) > 1 and (timed := _numbered_by_time([name for _, name in group])):
            runs.append(timed)
            continue
        at = (changing or places)[-1]
        apart = defaultdict(list)
        for parts, name in group:
            apart[tuple(parts[other] for other in places if other != at)].append((parts, name))
        for run in apart.values():
            run.sort(key=lambda frame: int(frame[0][at]))
            (parts, name), width = run[0], min(len(parts[at]) for parts, _ in run)
            field = f"%0{width}d" if width > 1 else "%d"
            pattern = "".join([*parts[:at], field, *parts[at + 1 :], name[name.rindex(".") :]])
            runs.append((pattern, [(int(parts[at]), name) for parts, name in run]))
    return runs


def _numbered_by_time(names: list[str]) -> tuple[str, _Numbered] | None:
    """Names that differ only in a date and time are numbered by all its digits."""
    parts = [_DATE_AND_TIME.split(name, maxsplit=1) for name in names]
    if len({"%d".join(each[::2]).lower() for each in parts}) > 1 or len(parts[0]) == 1:
        return None
    numbers = (int("".join(_DIGITS.findall(each[1]))) for each in parts)
    return "%d".join(parts[0][::2]), sorted(zip(numbers, names, strict=True))


def _check_numbers(frames: _Numbered) -> None:
    twins = [f"{one} and {other}" for (m, one), (n, other) in pairwise(frames) if m == n]
    if twins:
        raise InputError(
            f"{len(twins):,} of the frame numbers occur twice: {first_few(twins)}. "
            "Move one of each pair away"
        )
    if frames[-1][0] >= 2**63:
        raise InputError(f"the number in {frames[-1][1]} is too large for a frame; renumber them")
