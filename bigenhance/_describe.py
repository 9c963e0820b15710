"""Plans, inputs and records as text for people."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.utils import format_bytes

from bigenhance._engine.capacity import memory_needed
from bigenhance._errors import printable
from bigenhance._formats import open_source, read_record
from bigenhance._formats.base import Selection
from bigenhance._pipeline import record

if TYPE_CHECKING:
    from bigenhance._run import Job


def plan_text(job: "Job") -> str:
    plan, workers = job.plan, job.workers
    threads = workers.threads if workers else 1
    source, sink, tiles = plan.source, plan.sink, plan.program.tiles * plan.frames
    cluster = "an existing scheduler; memory is shown for one thread a worker"
    if workers:
        cluster = f"local, {_count(workers.count, 'worker')} of {_count(threads, 'thread')}"
        cluster += f" and {format_bytes(workers.memory or 0)}"
    facts = [
        ("input", f"{source.path} ({source.format}, {_shape(record.describe(source.header))})"),
        *(("step", _step(step)) for step in record.pixel_keys(job.pipeline)["steps"]),
        (
            "output",
            f"{plan.workspace.output} ({sink.format}, {_shape(record.describe(sink.header))})",
        ),
        ("tiles", f"{tiles:,} of {plan.request.tile} pixels"),
        ("cluster", cluster),
    ]
    width = max(len(stage.name) for stage in job.stages)
    table = [f"{'stage':{width}}  {'tasks':>9}  {'memory per worker':>17}"]
    for stage in job.stages:
        memory = format_bytes(memory_needed([stage], threads))
        table.append(f"{stage.name:{width}}  {stage.tasks:9,}  {memory:>17}")
    totals = [
        ("tasks", f"{sum(stage.tasks for stage in job.stages):,}, and their merges"),
        ("memory", f"{format_bytes(memory_needed(job.stages, threads))} per worker"),
        (
            "writes",
            f"{_count(sink.files, 'file')}, up to {sink.size:,} bytes ({format_bytes(sink.size)})",
        ),
        (
            "scratch",
            f"{format_bytes(plan.scratch_bytes)} in {plan.workspace.scratch}"
            if plan.scratch_bytes
            else "none",
        ),
        *(("notice", notice) for notice in job.notices),
    ]
    return "\n\n".join([_aligned(facts), "\n".join(table), _aligned(totals)])


def info(path: Path, selection: Selection) -> dict[str, Any]:
    """An output's record, or what any other input is."""
    found = read_record(path)
    if found and record.is_ours(found) and path.exists():
        return found
    source = open_source(path, selection)
    return {
        "location": str(path),
        "format": source.format,
        "variable": source.variable,
        **record.describe(source.header),
        "images": source.header.axes.frames,
        "block": list(source.block),
        "coordinates": sorted(source.details.coords),
        "attributes": sorted({*source.details.attrs, *source.details.dataset_attrs}),
        "tags": sorted(source.details.tags),
        "notices": list(source.notices),
    }


def info_text(facts: Mapping[str, Any]) -> str:
    if not record.is_ours(facts):
        return _aligned(
            [(key, _value(value)) for key, value in facts.items() if value not in (None, [])]
        )
    rows = [("run", facts["run_id"]), ("time", f"{facts['started']} to {facts['finished']}")]
    for key in ("input", "output"):
        part = facts[key]
        rows += [(key, f"{part['location']} ({part['format']}, {_shape(part)})")]
        rows += [("  sha256", part["sha256"])]
        if record.is_ours(earlier := part.get("provenance")):
            rows += [("  made by", earlier["history"])]
    first, *others = facts["statistics"]
    for step, measured in zip(facts["pipeline"]["steps"], first["steps"], strict=True):
        rows.append(("step", _step(step)))
        rows += [
            (f"  {key}", _value(value)) for key, value in next(iter(measured.values())).items()
        ]
    if others:
        rows.append(
            ("", f"statistics are of the first of {len(others) + 1:,} images; --json has all")
        )
    rows += [(key, _value(facts[key])) for key in ("pipeline_hash", "cluster", "software")]
    return _aligned(rows + [("notice", notice) for notice in facts["notices"]])


def _shape(described: Mapping[str, Any]) -> str:
    sizes = zip(described["dims"], described["shape"], strict=True)
    return f"{described['dtype']}, {' x '.join(f'{size} {name}' for name, size in sizes)}"


def _step(step: Mapping[str, Any]) -> str:
    [(name, keys)] = step.items()
    return f"{name}: {_value({key: value for key, value in keys.items() if value is not None})}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _aligned(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(key) for key, _ in rows)
    return "\n".join(f"{key:{width}}  {printable(text)}" for key, text in rows)
