"""From ``-i`` and ``-o`` to pairs of input and output: one, or a batch."""

import glob
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

from bigenhance._config.pipeline import Pipeline
from bigenhance._errors import InputError
from bigenhance._formats import CAMERA_SUFFIXES, SUFFIXES, VIDEO
from bigenhance._formats.geo import sidecars
from bigenhance._formats.record import read_record
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._formats.zarr.metadata import is_store
from bigenhance._jobs.columns import settings_of
from bigenhance._jobs.lists import TEMPLATE_FIELD, Member, Row, read_list
from bigenhance._storage import storage
from bigenhance._storage.digests import digest_of_lines

_LISTS = (".csv", ".tsv", ".txt")
_SYSTEM_FILES = ("thumbs.db", "desktop.ini")


@dataclass(frozen=True)
class Members:
    pairs: list[tuple[Path, Path]]
    batch: bool = False
    notices: tuple[str, ...] = ()
    name: str = ""  # a batch's id: a hash of its input and template
    rows: Sequence[Row] = ()  # of a list, one for each pair

    @cached_property
    def folder(self) -> Path:
        """The deepest folder that holds every output."""
        folder = self.pairs[0][1].parent
        for target in {os.path.dirname(str(path)): path for _, path in self.pairs}.values():
            while folder not in target.parents and folder != folder.parent:
                folder = folder.parent
        return folder

    def pipelines(self, pipeline: Pipeline) -> list[Pipeline]:
        """The pipeline of each pair, with the keys that its row sets."""
        if not self.rows:
            return [pipeline] * len(self.pairs)
        settings = settings_of(self.rows, pipeline)
        distinct = {own.overrides: own.pipeline for own in settings if own.overrides}
        if files := {named.file for own in distinct.values() for named in own.named_files}:
            _check_spared(files, self.pairs)
        return [own.pipeline for own in settings]


class BatchInput(NamedTuple):
    source: Path
    overrides: list[str]  # from its row of a list, as KEY=VALUE


def find_members(source: str, template: str | None, sequence: bool = False) -> Members:
    place = storage.locate(source)
    template = template and _with_name(template)
    if template and _is_reel(place, sequence):
        _check_fields(template, ["stem", "name"])  # which its frames fill
        return Members([(place, storage.locate(template))])
    found, notices = _batch(source)
    if not found:
        return Members([(place, _target(Member(place, {}), template))])
    rows = [item.row for item in found if item.row]
    pairs = paired(found, template, may_be_results=not rows)
    name = digest_of_lines([str(place), str(template and storage.locate(template))])[:8]
    return Members(pairs, batch=True, notices=tuple(notices), name=name, rows=rows)


def paired(
    items: Sequence[Member], template: str | None, may_be_results: bool = False
) -> list[tuple[Path, Path]]:
    """Each input with its output, if none clash. Inputs that are earlier results are left out."""
    key, pairs = _keyer(), ((item.source, _target(item, template)) for item in items)
    keyed = [_Keyed(source, target, key(source), key(target)) for source, target in pairs]
    if may_be_results and (earlier := _earlier_results(keyed)):
        keyed = [pair for pair in keyed if pair.source not in earlier]
    _check_distinct(keyed)
    return [(pair.source, pair.target) for pair in keyed]


def batch_inputs(source: str, sequence: bool) -> list[Path]:
    """The images of a batch, in a run's order. There are none if ``source`` is one input."""
    if _is_reel(storage.locate(source), sequence):
        return []
    return [item.source for item in _batch(source)[0]]


def batch_overrides(source: str, pipeline: Pipeline) -> list[BatchInput]:
    """``batch_inputs``, each with what its row sets in a pipeline from ``load_pipeline``."""
    if _is_reel(storage.locate(source), pipeline.input.sequence):
        return []
    found = _batch(source)[0]
    if not (rows := [item.row for item in found if item.row]):
        return [BatchInput(item.source, []) for item in found]
    settings = zip(found, settings_of(rows, pipeline), strict=True)
    return [BatchInput(item.source, [*own.overrides]) for item, own in settings]


def _is_reel(place: Path, sequence: bool) -> bool:
    if storage.is_file(place) or is_store(place):
        return False
    return is_pattern(place) or (sequence and not _holds_videos(place))


def _holds_videos(place: Path) -> bool:
    """Whether a folder or glob has videos, each a reel, and no more stills than their posters."""
    root, patterns = (place, ["*"]) if storage.is_folder(place) else split_glob(place)
    found = glob_matches(root, patterns, []) if patterns and storage.is_folder(root) else ()
    suffixes = [suffix for entry in found if (suffix := entry.suffix.lower()) in SUFFIXES]
    return 2 * sum(suffix in VIDEO.suffixes for suffix in suffixes) >= max(len(suffixes), 1)


def _is_list(place: Path) -> bool:
    return place.suffix.lower() in _LISTS and storage.is_file(place)


def _batch(source: str) -> tuple[list[Member], list[str]]:
    """The members of a CSV list, a folder or a glob, and notices. Any other source has none."""
    place = storage.locate(source)
    if _is_list(place):
        found, notices = read_list(place)
        if not found:
            raise InputError(f"{place} lists no inputs")
        return found, notices
    if storage.is_folder(place) and not is_store(place):
        found, notices = _images(place, ["*"])
    elif glob.has_magic(source) and not storage.exists(place):
        root, patterns = split_glob(place)
        found, notices = _images(root, patterns) if storage.is_folder(root) else ([], [])
    else:
        return [], []
    if not found:
        kinds = ", ".join(sorted(SUFFIXES))
        cause = "it holds no images" if storage.exists(place) else "no such file, and no match"
        raise InputError(
            "; ".join([f"{place}: {cause}. Images' names end in one of {kinds}", *notices])
        )
    return found, notices


def _with_name(output: str) -> str:
    return f"{output.rstrip('/')}/{{name}}" if _names_a_folder(output) else output


def _names_a_folder(output: str) -> bool:
    place = storage.locate(output)
    if is_store(place) or place.suffix.lower() in SUFFIXES or "{name}" in place.name:
        return False
    return output.endswith("/") or storage.is_folder(place)


def _images(root: Path, patterns: Sequence[str]) -> tuple[list[Member], list[str]]:
    notices, images, rest = list[str](), list[Path](), list[Path]()
    for entry in sorted(glob_matches(root, patterns, notices), key=natural_order):
        name = entry.name.lower()
        ours = name.startswith("bigenhance-failures") or name.endswith(sidecars.OUR_SUFFIXES)
        if not ours and name not in _SYSTEM_FILES:
            (images if name.endswith(tuple(SUFFIXES)) else rest).append(entry)
    # A camera's raw file beside its developed twin is no second picture.
    raw = {entry for entry in images if entry.suffix.lower() in CAMERA_SUFFIXES}
    developed = {entry.with_suffix("") for entry in images if raw and entry not in raw}
    twins = {entry for entry in raw if entry.with_suffix("") in developed}
    # Each image's own job uses its sidecars, or names them.
    theirs = {*sidecars.sidecars_of(map(str, images), map(str, rest), SUFFIXES)}
    others = [entry.name for entry in (*rest, *sorted(twins)) if str(entry) not in theirs]
    found = [
        Member(entry, {"folder": "/".join(entry.parts[len(root.parts) : -1]) or "."})
        for entry in images
        if entry not in twins
    ]
    skipped = (
        f"not named like images, so left out: {', '.join(others[:5])} ({len(others):,} in all)"
    )
    return found, [*notices, skipped] if others else notices


def natural_order(path: Path) -> list[str | int]:
    """A sort key that puts 2 before 10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def _check_fields(template: str, known: Collection[str]) -> None:
    """Refuse unknown fields. Braces are literal only in the name of a folder that exists."""
    for field in TEMPLATE_FIELD.finditer(template):
        rest, slash, _ = template[field.end() :].partition("/")
        if field[1].casefold() not in known and not (
            slash and storage.is_folder(storage.locate(template[: field.end()] + rest))
        ):
            names = ", ".join(f"{{{name}}}" for name in known)
            raise InputError(f"the output's template has {field[0]}, which is none of {names}")


def _target(item: Member, template: str | None) -> Path:
    if item.target:
        return item.target
    template = _with_name(item.template) if item.template else template
    if not template:
        raise InputError("there is no output: give -o, or output.path in the pipeline")
    source = item.source
    fields = {**item.fields, "stem": source.stem, "name": source.name, "suffix": source.suffix}
    _check_fields(template, fields)

    def fill(field: re.Match[str]) -> str:
        value = fields.get(field[1].casefold())
        if value == "" and field[1] != "suffix":
            raise InputError(f"{field[0]} is empty for {source}, and the output's name needs it")
        if value and ".." in value.split("/"):
            raise InputError(f"{field[0]} is {value!r} for {source}, which would leave the folder")
        return field[0] if value is None else value

    target = storage.locate(TEMPLATE_FIELD.sub(fill, template).replace("/./", "/"))
    if is_pattern(target) and not (is_pattern(storage.locate(template)) or is_pattern(source)):
        raise InputError(f"{target.name} would be taken for a pattern of frames; rename {source}")
    return target


class _Keyed(NamedTuple):
    source: Path
    target: Path
    source_key: str
    target_key: str


def _keyer() -> Callable[[Path], str]:
    """Gives keys that are equal for all names of a file, in any case or Unicode normalisation."""
    real_folder = cache(os.path.realpath)

    def key(path: Path) -> str:
        folder, name = os.path.split(text := str(path))
        if storage.is_local(path):
            is_plain = name != ".." and not os.path.islink(text)
            text = os.path.join(real_folder(folder), name) if is_plain else storage.real(path)
        return unicodedata.normalize("NFC", text).casefold()

    return key


def _earlier_results(pairs: list[_Keyed]) -> set[Path]:
    """The files among the inputs that are this batch's own earlier outputs."""
    makers = {pair.target_key: pair.source for pair in pairs if pair.source_key != pair.target_key}

    def made_by(source: Path, maker: Path) -> bool:
        with suppress(LookupError, TypeError):
            return Path((read_record(source) or {})["input"]["location"]).name == maker.name
        return False

    return {s for s, _, key, _ in pairs if (maker := makers.get(key)) and made_by(s, maker)}


def _check_distinct(pairs: list[_Keyed]) -> None:
    """Refuse outputs that clash with each other, or that are, hold or lie in any input."""
    sources = {pair.source_key: pair.source for pair in pairs}
    taken: dict[str, tuple[Path, Path]] = {}
    for source, target, _, name in pairs:
        if name in taken:
            raise InputError(
                f"{taken[name][0]} and {source} would both be written to {target}. Give -o a "
                "template that tells them apart, with {stem}, {name} or {folder}, as in "
                "'out/{stem}.zarr'. If they are the frames of a reel, set input.sequence: true"
            )
        taken[name] = source, target
        if clash := next((sources[part] for part in _with_parents(name) if part in sources), None):
            raise InputError(f"{target}, the output of {source}, is or lies in the input {clash}")
    for name, inner in sources.items():
        for source, target in (taken[part] for part in _with_parents(name) if part in taken):
            raise InputError(f"{target}, the output of {source}, holds the input {inner}")


def _check_spared(files: Collection[str], pairs: list[tuple[Path, Path]]) -> None:
    """Refuse an output that is or holds a row's second file. A job guards only its own row's."""
    key = _keyer()
    named = {part: file for file in files for part in _with_parents(key(storage.locate(file)))}
    for source, target in pairs:
        if file := named.get(key(target)):
            raise InputError(
                f"{target}, the output of {source}, is or holds {file}, which a row names; "
                "choose another output"
            )


def _with_parents(name: str) -> Iterator[str]:
    """A path, and each folder above it."""
    while name:
        yield name
        name = name.rpartition("/")[0]


# --- Globs on any storage. Hidden folders, zarr stores and unfinished work are not entered ---


def split_glob(place: Path) -> tuple[Path, Sequence[str]]:
    """Split a glob into its deepest existing folder, taken literally, and the patterns below it."""
    root = next((parent for parent in place.parents if storage.is_folder(parent)), place.parent)
    return root, place.parts[len(root.parts) :]


def glob_matches(root: Path, patterns: Sequence[str], notices: list[str]) -> Iterator[Path]:
    """The paths that match. ``**`` enters each folder once, however many links lead to it."""
    seen = set()

    def walk(folder: Path, pattern: str, *rest: str) -> Iterator[Path]:
        try:
            found = storage.entries(folder)
        except PermissionError:
            if folder == root or not storage.is_local(folder):  # a token may have just expired
                raise
            notices.append(f"there is no permission to read {folder}, so it is left out")
            return
        if pattern == "**":
            if (visit := (storage.real(folder), len(rest))) in seen:
                return
            seen.add(visit)
            yield from walk(folder, *(rest or ["*"]))
            pattern, rest = "*", ("**", *rest)
        names = [name for name in found if fnmatchcase(name, pattern) and name[0] != "."]
        if not rest:
            yield from (folder / name for name in names)
            return
        # Links come last, so that a folder is known by its own name if it can be.
        for name in sorted(filter(found.get, names), key=lambda n: storage.is_link(folder / n)):
            if not name.lower().endswith((".zarr", ".partial")):
                yield from walk(folder / name, *rest)

    return walk(root, *patterns)
