"""What a run does about an output that is already there."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bigenhance._errors import InputError
from bigenhance._outputs.ownership import Occupants, occupants
from bigenhance._outputs.record import Record
from bigenhance._outputs.staleness import Judgement, Wanted, judge

# Whether an output of ours is replaced: never, always, or as by --update.
Overwrite = bool | Literal["stale"]


@dataclass(frozen=True)
class Existing:
    """The checked files that already exist under an output's names."""

    files: Occupants
    record: Record | None = None  # set if they are to stay; otherwise they may be replaced
    notice: str | None = None


def check_existing(
    output: Path, wanted: Wanted, overwrite: Overwrite, known: Existing | None = None
) -> Existing:
    """Check the files at an output's names, unless they are unchanged since ``known``."""
    # Files may change while they are read, so list them again afterwards.
    while (files := occupants(output)) != (known and known.files):
        if not files:
            return Existing(files)
        known = _checked(output, files, wanted, overwrite)
    assert known
    return known


def _checked(output: Path, files: Occupants, wanted: Wanted, overwrite: Overwrite) -> Existing:
    if overwrite is not True:
        found, record = judge(output, files, wanted)
        if not is_made(output, found, overwrite):
            return Existing(files, record, notice_of(found))
    is_made(output, judge(output, files, None)[0], True)
    return Existing(files)


def is_made(output: Path, found: Judgement, overwrite: Overwrite) -> bool:
    """Whether a run makes an output that was judged so. Raises if the run refuses."""
    if found.state == "blocked":
        raise InputError(found.reason)
    is_stale = found.state == "stale"
    if is_stale and not (overwrite or found.is_correction):
        raise InputError(
            f"{output} exists, and is stale: {found.reason}. Run with --update to make what is "
            "stale again, or use --overwrite, or choose another name"
        )
    return found.state == "missing" or overwrite is True or (bool(overwrite) and is_stale)


def notice_of(found: Judgement) -> str | None:
    """What to say of an output that is left as it is."""
    if found.is_correction:
        return f"{found.reason}. It is left as it is; --update makes it again"
    return None
