"""Verifies a run's output and input, and counts all their samples."""

import uuid
from dataclasses import dataclass

from bigenhance._engine.digests import Listing, combine
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.stages import Stage
from bigenhance._errors import InputError
from bigenhance._outputs.verify import Running, find_faults
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_error
from bigenhance._views.report.census import Census, Imagery
from bigenhance._views.report.run import FinishedRun


@dataclass(frozen=True)
class Side:
    imagery: Imagery
    census: Census


@dataclass(frozen=True)
class Findings:
    faults: list[str]  # of the output, as ``verify`` names them
    after: Side | None  # None if the output cannot be read
    before: Side | None
    no_before: str  # why ``before`` is None
    hashed: bool  # whether the input was identified by its SHA-256, not by sizes and times


def examine(
    run: FinishedRun, source: str, running: Running, searched: int | None = None
) -> Findings:
    """Verify the output, make sure of the input at ``source``, and count the samples of both."""
    faults = find_faults(run.output, run.record, running)
    before = after = None
    no_before, hashed = "", False
    try:
        imagery = run.before(source)
        hashed = check_input(run, imagery, running)
        before = _counted(imagery, "count-before", running)
    except Exception as error:
        if not is_unreadable(error):
            raise
        no_before = str(as_user_error(error))
    try:
        imagery = run.after(before.imagery if before else None)
        after = _counted(imagery, "count-after", running, searched)
    except InputError as error:
        faults = faults or [str(error)]
    return Findings(faults, after, before, no_before, hashed)


def is_unreadable(error: Exception) -> bool:
    """Whether an error comes from a file or its storage, not from the cluster or the code."""
    return isinstance(error, InputError | OSError) or storage.is_storage_fault(error)


def _counted(imagery: Imagery, name: str, running: Running, searched: int | None = None) -> Side:
    with running(imagery.stage(name)) as runner:
        return Side(imagery, imagery.census(name, runner, searched))


def check_input(run: FinishedRun, imagery: Imagery, running: Running) -> bool:
    """Refuse another input than the recorded one. Returns whether it had to be hashed."""
    known, files = run.record["input"], Listing.of_source(imagery.source)
    if files.fingerprint == known["fingerprint"]:
        return False
    differs = f"it has {files.size:,} bytes, not {known['bytes']:,}"
    if files.size == known["bytes"]:
        stage = Stage("input-digest", len(files.batches()), 2**24)
        with running(stage) as runner:
            graph = files.add_hashes(Graph(uuid.uuid4().hex), stage.name, files.batches())
            [(_, hashes)] = runner([graph])
        if (digest := combine([hashes])) == known["sha256"]:
            return True
        differs = f"its SHA-256 is {digest}, not {known['sha256']}"
    raise InputError(
        f"{imagery.source.path} is not the recorded input: {differs}; give the original with -i"
    )
