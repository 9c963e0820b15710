"""A record as the rows and tables that a page shows."""

from dataclasses import dataclass
from datetime import UTC, datetime
from math import isfinite

from bigenhance._formats.record import is_ours
from bigenhance._outputs.record import Record
from bigenhance._views.describe import step_text, value_text

Rows = list[tuple[str, str]]


@dataclass(frozen=True)
class StageTime:
    name: str
    tasks: int
    resumed: int
    seconds: float

    def __post_init__(self) -> None:
        if not isfinite(self.seconds):
            raise ValueError(f"{self.name} took {self.seconds} s")


@dataclass(frozen=True)
class Provenance:
    steps: str  # their names in order, and the pipeline's if it has another
    pipeline_hash: str
    started: datetime
    finished: datetime
    groups: dict[str, Rows]
    stages: list[StageTime]
    notices: list[str]


def summarise(known: Record) -> Provenance:
    groups = {
        "Input": _side(known["input"]),
        "Output": _side(known["output"]),
        "Pipeline": _pipeline(known),
        "Run": [
            ("ID", known["run_id"]),
            ("Started", known["started"]),
            ("Finished", known["finished"]),
            ("Cluster", _listed(known["cluster"])),
            ("Software", _listed(known["software"])),
        ],
    }
    steps = ", ".join(name for step in known["pipeline"]["steps"] for name in step) or "copy"
    name = known.get("pipeline_name") or steps
    return Provenance(
        steps if name == steps else f"{steps} ({name})",
        str(known["pipeline_hash"]),
        datetime.fromisoformat(known["started"]).astimezone(UTC),
        datetime.fromisoformat(known["finished"]).astimezone(UTC),
        {name: [(key, str(text)) for key, text in rows] for name, rows in groups.items()},
        [
            StageTime(str(s["name"]), int(s["tasks"]), int(s["resumed"]), float(s["seconds"]))
            for s in known["stages"]
        ],
        [str(notice) for notice in known["notices"]],
    )


def _side(part: Record) -> Rows:
    sizes = zip(part["shape"], part["dims"], strict=True)
    rows = [
        ("Location", part["location"]),
        ("Format", f"{part['format']}, {part['bits']} bits a sample, read as {part['dtype']}"),
        ("Shape", " \N{MULTIPLICATION SIGN} ".join(f"{size:,} ({name})" for size, name in sizes)),
    ]
    if part.get("variable"):
        rows.append(("Variable", part["variable"]))
    rows.append(("SHA-256", part["sha256"]))
    if is_ours(earlier := part.get("provenance", {})):
        rows.append(("Made by", earlier["history"]))
    return rows


def _pipeline(known: Record) -> Rows:
    keys = known["pipeline"]
    rows = [("Name", name)] if (name := known.get("pipeline_name")) else []
    rows += [(f"Step {n}", step_text(step)) for n, step in enumerate(keys["steps"], start=1)]
    for part in ("input", "temporal", "output"):
        given = {k: v for k, v in keys[part].items() if k != "path" and v is not None}
        rows.append((part.capitalize(), _listed(given)))
    return [*rows, ("Hash", known["pipeline_hash"])]


def _listed(values: Record) -> str:
    return ", ".join(f"{key}: {value_text(value)}" for key, value in values.items())
