"""Where a run builds its output, so that an unfinished one never stands under the final name."""

import hashlib
import json
import os
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bigenhance._errors import BigenhanceError
from bigenhance._formats.record import companions
from bigenhance._storage import receipts, storage, writeback
from bigenhance._storage.receipts import Receipt

NOTE = "work"  # a file that says what the unfinished work was made from
NEW = "new"
_SCRATCH = "scratch"
_IDENTITY = re.compile("[0-9a-f]{20}")

# Receipts, by "new/" or "scratch/" followed by the path below that folder of the workspace.
Files = dict[str, Receipt]


@dataclass(frozen=True)
class Written:
    """A task's result, with receipts for the files that must be intact for it to be reused."""

    value: Any
    files: Files


def all_written(parts: Iterable[Written]) -> Written:
    """Join the parts' lists of values, and their receipts."""
    whole = Written([], {})
    for part in parts:
        whole.value.extend(part.value or ())
        whole.files.update(part.files)
    return whole


def work_folder(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial")


def check_finished(output: Path) -> None:
    if storage.exists(work_folder(output)):
        raise BigenhanceError(f"{output} is unfinished; run the same command to finish it")


@dataclass(frozen=True)
class Workspace:
    """The folder ``OUT.partial`` beside the output, and scratch space in it or elsewhere.

    ``identity`` is a hash of all that decides the pixels. It is part of every path, so not even a
    stray task of a killed run can mix its work into that of another.
    """

    output: Path
    identity: str
    elsewhere: Path | None = None
    machine: str = field(default_factory=platform.node)  # the driver's
    temporary: Path | None = None  # a local folder that stands in for ``OUT.partial``

    @property
    def folder(self) -> Path:
        return self.temporary or work_folder(self.output)

    @property
    def new(self) -> Path:
        """The folder that holds the output, its record and its manifests until publishing."""
        return self.folder / NEW / self.identity

    @property
    def staged(self) -> Path:
        return self.new / self.output.name

    @property
    def scratch(self) -> Path:
        return self.all_scratch / self.identity

    @property
    def all_scratch(self) -> Path:
        if self.elsewhere is None:
            return self.folder / _SCRATCH
        owner = hashlib.sha256(os.fsencode(str(self.output))).hexdigest()[:16]
        return self.elsewhere / f"bigenhance-{owner}"

    def place(self, name: str) -> Path:
        """The path of a file, from its key in ``Files``."""
        part, _, rest = name.partition("/")
        return (self.new if part == NEW else self.scratch) / rest

    def writing(self, function: Callable[..., Any], *arguments: Any) -> Written:
        """Call a function, and take a receipt for each file that it writes."""
        with receipts.collected(self.new if companions(self.output) else None) as found:
            value = function(*arguments)
        files = {}
        for part, folder in ((NEW, self.new), (_SCRATCH, self.scratch)) if found else ():
            start = f"{folder.as_posix()}/"
            for place, receipt in found.items():
                if (path := place.as_posix()).startswith(start):
                    name = f"{part}/{path.removeprefix(start)}"
                    files[name] = self._sent(place, receipt) if part == NEW else receipt
        return Written(value, files)

    def _sent(self, place: Path, receipt: Receipt) -> Receipt:
        """Flush a file, or leave that to the driver, which can flush only its own machine's."""
        if self.temporary or not storage.is_local(path := receipt.file(place)):
            return receipt
        span = receipt.piece or range(receipt.size)
        if (
            writeback.start(path, span, keep=bool(receipt.piece))
            and platform.node() == self.machine
        ):
            return replace(receipt, unflushed=True)
        storage.flush(path)
        return receipt

    def confirm(self, files: Files) -> dict[str, Receipt]:
        """Check that the new output's files are there, as seen from here, and remove any others.

        Returns their receipts, by path below ``new``.
        """
        wanted, found = of_output(files), storage.listing(self.new)
        if lost := [n for n, file in wanted.items() if found.get(n, [None])[0] != file.size]:
            raise BigenhanceError(
                f"{len(lost):,} of the files that workers wrote cannot be found here as they were "
                f"written, such as {self.new / lost[0]}. Check that all machines share that folder"
            )
        for name in found.keys() - wanted.keys():  # such as what a killed task was writing
            storage.remove(self.new / name)
        return wanted

    def begin(self, origin: Mapping[str, str]) -> Iterator[str]:
        """Set up the workspace, discard any work with another identity, and yield notices.

        ``origin`` has what ``identity`` was made from: the input, the pipeline and the software.
        """
        before = self._note()
        if others := [*_others(self.folder / NEW, self), *_others(self.all_scratch, self)]:
            changed = [key for key in origin if before.get(key, origin[key]) != origin[key]]
            causes = " and the ".join(changed) or "input, the pipeline or the software"
            yield f"the unfinished work of an earlier run is discarded: the {causes} changed"
            for place in others:
                storage.remove(place)
        if unused := self.earlier_scratch():
            yield (
                f"an earlier run kept its work in {unused}, which is not this run's scratch "
                "folder, so that work is not used"
            )
        note = {**origin, _SCRATCH: str(self.all_scratch) if self.elsewhere else ""}
        storage.write_bytes(self.folder / NOTE, json.dumps(note).encode())
        storage.make_folder(self.new)

    def earlier_scratch(self) -> Path | None:
        """The scratch space of the last run, if it is not this one's and is still there."""
        if (noted := self._note().get(_SCRATCH)) is None:
            return None
        place = storage.locate(noted) if noted else self.folder / _SCRATCH
        return place if place != self.all_scratch and storage.exists(place) else None

    def written_by_tasks(self, name: str) -> bool:
        """Whether an entry of the folder holds only what tasks write."""
        place = self.folder / name
        if name not in (NEW, _SCRATCH) or not storage.is_folder(place):
            return False
        return all(map(_IDENTITY.fullmatch, storage.names(place)))

    def discard(self) -> None:
        """Delete the work. Stopping halfway is harmless: resumed work is always checked first."""
        for place in dict.fromkeys([self.all_scratch, self.folder / _SCRATCH, self.folder / NEW]):
            storage.remove(place)
        storage.remove(self.folder / NOTE)

    def _note(self) -> dict[str, str]:
        with suppress(FileNotFoundError, ValueError, TypeError):
            return dict(json.loads(storage.read_bytes(self.folder / NOTE)))
        return {}


def of_output(files: Files) -> dict[str, Receipt]:
    """The receipts of the new output's files, by their paths below ``Workspace.new``."""
    return {n.partition("/")[2]: file for n, file in files.items() if n.startswith(f"{NEW}/")}


def _others(folder: Path, own: Workspace) -> list[Path]:
    found = storage.names_if_any(folder)
    return [folder / name for name in found if name != own.identity and name.isalnum()]
