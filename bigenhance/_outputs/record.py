"""The provenance record: how an output was made, in enough detail to make it again."""

import json
import platform
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from bigenhance._config.hashing import digest_of_json, pipeline_hash
from bigenhance._config.load import load_pipeline
from bigenhance._config.pipeline import Origin, Pipeline
from bigenhance._engine.digests import Listing, combine
from bigenhance._engine.execute import Outcome
from bigenhance._engine.planning.plan import frame_numbers, output_details
from bigenhance._engine.workspace import check_finished
from bigenhance._errors import InputError
from bigenhance._formats.encoding import profile_name
from bigenhance._formats.record import FORMAT, is_ours, read_record
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._formats.zarr.metadata import metadata_digests
from bigenhance._outputs import pools
from bigenhance._outputs.finding import describe
from bigenhance._outputs.guards import inventory
from bigenhance._storage import storage
from bigenhance._storage.digests import digest_of_lines
from bigenhance._storage.receipts import Receipt
from bigenhance._version import __version__
from bigenhance.steps._registry import STEPS, packages

VERSION = 1
_LIBRARIES = (
    "av dask distributed imagecodecs llvmlite numba numcodecs numpy opencolorio pillow scipy "
    "tifffile zarr"
)

Record = dict[str, Any]


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def software(pipeline: Pipeline) -> dict[str, str]:
    """The versions of all the software that decides the pixels."""
    return _libraries() | step_packages(pipeline)


def step_packages(pipeline: Pipeline) -> dict[str, str]:
    found = packages(step.name for step in pipeline.every_step)
    return {source["package"]: source["version"] for source in found.values()}


@cache
def _libraries() -> dict[str, str]:
    versions = {"bigenhance": __version__, "python": platform.python_version()}
    for name in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"platform": f"{platform.system()} {platform.machine()}"}


def history_line(pipeline: Pipeline, time: str) -> str:
    """A run's line for the CF attribute ``history``."""
    names = ", ".join(step.name for step in pipeline.steps)
    return f"{time} bigenhance {__version__}: {names or 'copy'}"


def record_of(path: Path) -> Record:
    """The record of an output, or a record kept as a JSON file."""
    found = read_record(path)
    if path.suffix == ".json" and storage.is_file(path):
        try:
            found = json.loads(storage.read_bytes(path))
        except ValueError:
            found = None
    if isinstance(found, dict) and is_ours(found):
        return found
    check_finished(path)
    if not storage.exists(path):
        raise InputError(f"{path}: no such file or folder")
    advice = ". If it is a batch's folder, name one of its outputs" * storage.is_folder(path)
    raise InputError(
        f"{path} has no bigenhance record: it is not ours, or its record is damaged{advice}"
    )


def digest_of(record: Record) -> str:
    """The record's ``record_sha256``, from its other keys."""
    return digest_of_json({key: value for key, value in record.items() if key != "record_sha256"})


def changes(record: Record) -> list[str]:
    """Signs that a record was edited. Records of release 1 have no ``record_sha256``."""
    if digest_of(record) == record.get("record_sha256"):
        return []
    found, written = [], record["output"]
    if digest_of_lines(written["tile_sha256"]) != written["pixels_sha256"]:
        found.append("the record's tile digests were changed")
    try:
        same = pipeline_hash(recorded_pipeline(record)) == record["pipeline_hash"]
    except InputError:
        same = False
    if not same:
        found.append("the record's pipeline is not the one that was hashed")
    return found or (["the record was changed"] if "record_sha256" in record else [])


def recorded_pipeline(record: Mapping[str, Any]) -> Pipeline:
    """The record's pipeline. Keys added since it was written take their defaults.

    The steps of a script are left out, since their classes cannot be had.
    """
    if record["version"] > VERSION:
        raise InputError(f"its record has version {record['version']}; upgrade bigenhance")
    for name, source in record.get("step_packages", {}).items():
        if name not in STEPS:
            wanted = f"{source['package']} {source['version']}"
            raise InputError(f"its step {name} came from the package {wanted}; install that")
    keys = record["pipeline"]
    if names := record.get("script_steps"):
        shots = [_without(names, shot) for shot in keys["shots"]]
        keys = _without(names, keys) | {"shots": shots}
    return load_pipeline(keys, reads_files=False).with_origin(Origin(record.get("pipeline_name")))


def _without(names: Collection[str], keys: dict[str, Any]) -> dict[str, Any]:
    """The keys of a pipeline or a shot, less the steps with these names."""
    if keys["steps"] is None:
        return keys | {"set": {name: own for name, own in keys["set"].items() if name not in names}}
    return keys | {"steps": [step for step in keys["steps"] if step.keys().isdisjoint(names)]}


def script_notice(names: Iterable[str]) -> str:
    return f"it cannot be replayed, since a Python script defined its step {' and '.join(names)}"


def revision_in(record: Mapping[str, Any], step: str) -> int:
    """The revision of a step that made an output."""
    return record.get("revisions", {}).get(step, 1)


class Stretch(NamedTuple):
    """Frames that ``unfade`` took for one stock."""

    frames: Sequence[int]  # the first number and the last
    stock: int | None  # from 1; None for film that is left as it was


def stock_stretches(numbers: Sequence[int], statistics: Iterable[Any]) -> list[Stretch]:
    def noted(frame: Any) -> list[int | None]:
        each = (step.get("unfade", {}) for step in frame["steps"])
        return [notes["stock"] for notes in each if "stock" in notes][:1]

    found = []
    for stock, run in groupby(zip(numbers, statistics, strict=True), lambda pair: noted(pair[1])):
        own = [number for number, _ in run]
        found += [Stretch([own[0], own[-1]], *stock)] if stock else []
    return found


def _listing(output: Path, files: Mapping[str, Receipt]) -> Listing:
    """``Listing.of_output``, from the receipts and without stamps."""
    if is_pattern(output):
        return Listing(output.parent, {name: (own.size, "") for name, own in files.items()})
    paths = ((name.partition("/"), own.size) for name, own in files.items())
    return Listing(output, {below: (n, "") for (top, _, below), n in paths if top == output.name})


def build(pipeline: Pipeline, outcome: Outcome, read: Listing, **run: Any) -> Record:
    """Build a record. ``run`` has ``run_id``, ``started`` and the driver's other fields."""
    plan, finished = outcome.plan, now()
    source, staged = plan.source, plan.workspace.staged
    stored = sorted(range(plan.frames), key=plan.sink.stored_frame)
    tiles = [digest for frame in stored for digest in outcome.frames[frame].tile_digests]
    pixels = digest_of_lines(tiles)
    files = outcome.file_digests.get("sha256", {})
    sha256 = files.get(staged.name) or (combine([files]) if files else pixels)
    numbers = frame_numbers(source)
    written = _listing(staged, outcome.files)
    statistics = [frame.statistics for frame in outcome.frames]
    replayed = {name: 1 for name, _ in plan.request.settings.recorded or ()}
    record: Record = {
        "format": FORMAT,
        "version": VERSION,
        "run_id": run.pop("run_id"),
        "started": run.pop("started"),
        "finished": finished,
        "history": f"{history_line(pipeline, finished)} of {' '.join(source.path.name.split())}",
        "pipeline": pipeline.model_dump(mode="json", by_alias=True),
        "pipeline_name": pipeline.origin.name,
        "pipeline_hash": pipeline_hash(pipeline),
        "input": {
            "location": str(source.path),
            "format": source.format,
            "variable": source.variable,
            **describe(plan.program.decoder.header),
            "profile": profile_name(source.details.tags),
            "bytes": read.size,
            "parts": sorted(source.parts),
            "sha256": outcome.input_digest,
            "fingerprint": read.fingerprint,
            "provenance": read_record(source.path),
        },
        "output": {
            "location": str(plan.workspace.output),
            "format": plan.sink.format,
            **describe(plan.sink.header),
            "profile": profile_name(output_details(plan)[0].tags),
            "sha256": sha256,
            "pixels_sha256": pixels,
            "tile_sha256": tiles,
            "file_sha256": files,
            "metadata_sha256": {} if files else metadata_digests(staged, written.files),
            **inventory(staged, written),
        },
        "region": list(plan.region),
        "cuts": None if outcome.cuts is None else [numbers[at] for at in outcome.cuts],
        "pooled": pools.entries(outcome),
        "statistics": statistics,
        "stocks": [own._asdict() for own in stock_stretches(numbers, statistics)],
        "software": software(pipeline),
        "revisions": {step.name: step.revision for step in pipeline.every_step} | replayed,
        "step_packages": packages(step.name for step in pipeline.every_step),
        **run,
    }
    if own := pipeline.script_steps:
        notices = [*record["notices"], script_notice(own)]
        record |= {"script_steps": own, "replayable": False, "notices": notices}
    return record | {"record_sha256": digest_of(record)}
