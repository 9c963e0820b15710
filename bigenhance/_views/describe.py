"""Text for ``info`` and ``list``: inputs, records, and the shipped files and steps."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import indent
from typing import Any

from bigenhance._config.shipped import PIPELINE_GROUPS, shipped, summary
from bigenhance._engine.workspace import check_finished
from bigenhance._errors import printable
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._formats.record import is_ours, read_record
from bigenhance._formats.sequence.names import is_pattern
from bigenhance._outputs.finding import describe
from bigenhance._storage import storage


def list_text() -> str:
    from bigenhance.steps._registry import STEPS, packages  # which ``info`` need not wait for

    pipelines = shipped("pipeline")
    sections = {
        title: [(name, summary(pipelines[name])) for name in names]
        for title, names in PIPELINE_GROUPS.items()
    }
    sections["Configs"] = [(name, summary(path)) for name, path in shipped("config").items()]
    outside = {n: " From {package} {version}.".format(**at) for n, at in packages(STEPS).items()}
    sections["Steps"] = [
        (name, (step.__doc__ or "").strip().partition("\n")[0] + outside.get(name, ""))
        for name, step in STEPS.items()
    ]
    return "\n\n".join(
        f"{title}\n{indent(aligned(rows), '  ')}" for title, rows in sections.items()
    )


def info(path: Path, selection: Selection, skim: bool = False) -> dict[str, Any]:
    """An output's record, or a description of any other input."""
    found = read_record(path, skim)
    if found and is_ours(found) and (is_pattern(path) or storage.exists(path)):
        return found
    if not storage.exists(path):
        check_finished(path)
    from bigenhance._formats.encoding import profile_name  # slow, and a record does not need it

    source = open_source(path, selection)
    return {
        "location": str(path),
        "format": source.format,
        "variable": source.variable,
        **describe(source.header),
        "images": source.header.axes.frames,
        "block": list(source.block),
        "coordinates": sorted(source.details.coords),
        "attributes": sorted({*source.details.attrs, *source.details.dataset_attrs}),
        "tags": sorted(source.details.tags),
        "profile": profile_name(source.details.tags),
        "notices": list(source.notices),
    }


def info_text(facts: Mapping[str, Any]) -> str:
    if not is_ours(facts):
        return aligned(
            [(key, value_text(value)) for key, value in facts.items() if value not in (None, [])]
        )
    rows = [("run", facts["run_id"]), ("time", f"{facts['started']} to {facts['finished']}")]
    for key in ("input", "output"):
        part = facts[key]
        rows += [(key, f"{part['location']} ({part['format']}, {shape_text(part)})")]
        rows += [(f"  {name}", part[name]) for name in ("sha256", "profile") if part.get(name)]
        if is_ours(earlier := part.get("provenance")):
            rows += [("  made by", earlier["history"])]
    rows += [("pipeline", name)] if (name := facts.get("pipeline_name")) else []
    first, *others = facts["statistics"]
    steps, shots = facts["pipeline"]["steps"], facts["pipeline"].get("shots", [])
    # The first frame may be in a shot that has steps of its own.
    measured = dict(enumerate(first["steps"]))
    for number, step in enumerate(steps):
        rows.append(("step", step_text(step)))
        notes = measured.get(number, {}).get(next(iter(step)), {})
        rows += [
            (f"  {key}", value_text(value)) for key, value in notes.items() if value is not None
        ]
    if others:
        rows.append(
            ("", f"statistics are of the first of {len(others) + 1:,} images; --json has all")
        )
    rows += [("shot", _keys_text(shot)) for shot in shots]
    rows += [(key, value_text(facts[key])) for key in ("region", "cuts") if facts[key] is not None]
    cluster = dict(facts["cluster"])
    jobs = cluster.pop("jobs", [])
    rows += [("pipeline_hash", facts["pipeline_hash"]), ("cluster", value_text(cluster))]
    rows += [("  jobs", ", ".join(str(job["id"]) for job in jobs))] if jobs else []
    rows.append(("software", value_text(facts["software"])))
    return aligned(rows + [("notice", notice) for notice in facts["notices"]])


def shape_text(described: Mapping[str, Any]) -> str:
    sizes = zip(described["dims"], described["shape"], strict=True)
    return f"{described['dtype']}, {' '.join(f'{name}={size}' for name, size in sizes)}"


def step_text(step: Mapping[str, Any]) -> str:
    [(name, keys)] = step.items()
    return f"{name}: {_keys_text(keys)}"


def _keys_text(keys: Mapping[str, Any]) -> str:
    return value_text({key: value for key, value in keys.items() if value is not None})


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


def aligned(rows: Sequence[tuple[str, str]]) -> str:
    width = max(len(key) for key, _ in rows)
    return "\n".join(f"{key:{width}}  {printable(text)}" for key, text in rows)
