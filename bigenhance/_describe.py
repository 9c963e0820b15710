"""Plans, inputs and records as text for people."""

import json
from collections.abc import Callable, Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

from dask.utils import format_bytes

from bigenhance._engine.capacity import Workers, memory_needed
from bigenhance._engine.workspace import check_finished
from bigenhance._errors import InputError, printable
from bigenhance._formats import open_source, read_record, storage
from bigenhance._formats.base import Selection
from bigenhance._formats.sequence import is_pattern
from bigenhance._job import Job
from bigenhance._pipeline import record
from bigenhance._pipeline.members import Members


def plan_text(job: Job, kind: str | None, workers: Workers | None) -> str:
    """``kind`` is that of the cluster, if the job needs one."""
    plan = job.plan
    threads = workers.threads if workers else 1
    source, sink, tiles = plan.source, plan.sink, plan.tiles * plan.frames
    cluster = "an existing scheduler; memory is shown for one thread a worker"
    if kind is None:
        cluster = "none: one small tile runs in the command itself"
    elif workers:
        cluster = f"{kind}, {counted(workers.count, 'worker')} of {counted(threads, 'thread')}"
        cluster += f" and {format_bytes(workers.memory or 0)}"
    facts = [
        ("input", f"{source.path} ({source.format}, {_shape(record.describe(source.header))})"),
        *(("step", step_text(step)) for step in record.pixel_keys(job.pipeline)["steps"]),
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
        ("writes", _writes(job.files, sink.size)),
        (
            "scratch",
            f"{format_bytes(plan.scratch_bytes)} in {plan.workspace.scratch}"
            if plan.scratch_bytes
            else "none",
        ),
        *(("notice", notice) for notice in job.notices),
    ]
    return "\n\n".join([_aligned(facts), "\n".join(table), _aligned(totals)])


def batch_text(members: Members, prepare: Callable[[Path, Path], Job]) -> tuple[str, Job | None]:
    """A batch's totals, and its most demanding job."""
    largest, pixels, size, files, faults = None, 0, 0, 0, []
    for pair in members.pairs:
        try:
            job = prepare(*pair)
        except InputError as error:
            faults.append(("will fail", str(error)))
            continue
        pixels += job.plan.frames * prod(job.plan.program.shape)
        size, files = size + job.plan.sink.size, files + job.files
        if largest is None or memory_needed(job.stages, 1) > memory_needed(largest.stages, 1):
            largest = job
    rows = [
        ("batch", f"{counted(len(members.pairs), 'image')}, {pixels / 1e6:,.1f} Mpx"),
        ("writes", _writes(files, size)),
        *(("notice", notice) for notice in members.notices),
        *faults,
    ]
    return _aligned(rows) + (
        "\n\nThe image that needs the most memory:\n" if largest else ""
    ), largest


def _writes(files: int, size: int) -> str:
    return f"{counted(files, 'file')}, up to {size:,} bytes ({format_bytes(size)})"


def info(path: Path, selection: Selection) -> dict[str, Any]:
    """An output's record, or what any other input is."""
    found = read_record(path)
    if found and record.is_ours(found) and (is_pattern(path) or storage.exists(path)):
        return found
    if not storage.exists(path):
        check_finished(path)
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
            [(key, value_text(value)) for key, value in facts.items() if value not in (None, [])]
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
        rows.append(("step", step_text(step)))
        rows += [
            (f"  {key}", value_text(value)) for key, value in next(iter(measured.values())).items()
        ]
    if others:
        rows.append(
            ("", f"statistics are of the first of {len(others) + 1:,} images; --json has all")
        )
    rows += [(key, value_text(facts[key])) for key in ("region", "cuts") if facts[key] is not None]
    rows += [(key, value_text(facts[key])) for key in ("pipeline_hash", "cluster", "software")]
    return _aligned(rows + [("notice", notice) for notice in facts["notices"]])


def _shape(described: Mapping[str, Any]) -> str:
    sizes = zip(described["dims"], described["shape"], strict=True)
    return f"{described['dtype']}, {' '.join(f'{name}={size}' for name, size in sizes)}"


def step_text(step: Mapping[str, Any]) -> str:
    [(name, keys)] = step.items()
    return f"{name}: {value_text({key: value for key, value in keys.items() if value is not None})}"


def value_text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {value_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(value_text, value)) + "]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _aligned(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(key) for key, _ in rows)
    return "\n".join(f"{key:{width}}  {printable(text)}" for key, text in rows)
