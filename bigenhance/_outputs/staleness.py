"""Judges an output: up to date, missing, stale or blocked, and why."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.digests import Listing
from bigenhance._errors import InputError
from bigenhance._outputs import ownership, pools
from bigenhance._outputs.differences import Comparison, Difference
from bigenhance._outputs.record import Record

# Blocked is what not even --overwrite replaces, or an output whose input cannot be used.
State = Literal["up to date", "missing", "stale", "blocked"]


@dataclass(frozen=True)
class Judgement:
    state: State
    kind: str = ""  # of the reason: short, and the same for many outputs
    reason: str = ""
    is_correction: bool = False  # stale only because the software changed


UP_TO_DATE, MISSING = Judgement("up to date"), Judgement("missing")
OTHER_POOL = Judgement("stale", "the pool changed", "its statistics were pooled over other images")


@dataclass(frozen=True)
class Wanted:
    """What an output must have been made from to be up to date."""

    comparison: Comparison
    read: Callable[[Record], Listing]  # the input's files as they are now
    pool: pools.Identity = pools.NONE

    @classmethod
    def of(cls, pipeline: Pipeline, read: Listing, pooled: Mapping[str, Any]) -> "Wanted":
        """For a planned job, which takes these values, as JSON, from its batch."""
        return cls(Comparison(pipeline), lambda _: read, pools.Identity(pools.digests(pooled)))


def judge(
    output: Path, files: ownership.Occupants, wanted: Wanted | None
) -> tuple[Judgement, Record | None]:
    """Judge the ``files`` at an output's names, and give their record. No pixel is decoded.

    If nothing is ``wanted``, they are about to be replaced, and are checked thoroughly.
    """
    try:
        try:
            record, damage = ownership.inspected(output, files, thorough=wanted is None)
        except InputError as error:
            return in_the_way(error), None
        if record is None:
            return MISSING, None
        if wanted is None:
            return Judgement("stale"), record
        found = Judgement("stale", "it is damaged", damage) if damage else _compared(record, wanted)
        if found.state == "stale" and not found.is_correction and found != OTHER_POOL:
            try:
                ownership.check_replaceable(output, record)
            except InputError as error:
                return in_the_way(error), None
        return found, record
    except (LookupError, TypeError, AttributeError):
        return in_the_way(ownership.foreign(output, "has a damaged record")), None


def in_the_way(error: InputError) -> Judgement:
    return Judgement("blocked", "something is in the way", str(error))


def _compared(record: Record, wanted: Wanted) -> Judgement:
    """Any change by the user comes before a correction, and that may explain a change of pool."""
    comparison = wanted.comparison
    found = comparison.of_keys(record)
    if not found or found.is_correction:
        found = _of_files(record, wanted) or found or comparison.of_code(record)
    if found:
        return Judgement("stale", *found)
    return UP_TO_DATE if wanted.pool.served(record) else OTHER_POOL


def _of_files(record: Record, wanted: Wanted) -> Difference | None:
    if wanted.comparison.pipeline.output.md5 and not record["pipeline"]["output"]["md5"]:
        return Difference("output.md5 changed", "it has no MD5 manifest")
    if input_digest(record, wanted.read(record)) != record["input"]["sha256"]:
        return Difference("the input changed", "it was made from another input")
    return None


def input_digest(record: Record, read: Listing) -> str | None:
    """The input's digest, if it may be the recorded one. It is read only if it has been touched."""
    used = record["input"]
    if read.fingerprint == used["fingerprint"]:
        return used["sha256"]
    return read.digest() if read.size == used["bytes"] else None
