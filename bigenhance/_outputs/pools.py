"""Pooled values in the record, exactly, so that one member of a batch can be made again alone."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigenhance._config.hashing import digest_of_json
from bigenhance._engine.execute import Outcome
from bigenhance._engine.planning.plan import Plan, frame_numbers

_BATCH = "batch"
_LISTED = 64  # an array of up to this many finite numbers is written out


@dataclass(frozen=True)
class Identity:
    """What tells a batch's pool from another. It is the record's ``pool``."""

    values: Mapping[str, str] | None  # the digest of each, by name; None if they are not yet known
    steps: str | None = None  # a digest of the steps that pool
    sources: str | None = None  # a digest of the sampled images, and of their pipelines

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Identity":
        own = record.get("pool") or {}
        return cls(own.get("values"), own.get("steps"), own.get("sources"))

    def served(self, record: Mapping[str, Any]) -> bool:
        """Whether an output is known to have taken from its pool what it would take from this."""
        own = Identity.of(record)
        if self.sources and self.sources == own.sources:
            return True
        if self.values is None:
            return False
        taken = digests(recorded(record))
        offered = taken.keys() | (own.values or {}).keys()
        return taken.items() <= self.values.items() and self.values.keys() <= offered


NONE = Identity({})


def digests(values: Mapping[str, Any]) -> dict[str, str]:
    """The digest of each of these values, which are given as JSON."""
    return {name: digest_of_json(value) for name, value in values.items()}


def entries(outcome: Outcome) -> list[dict[str, Any]]:
    """The record's ``pooled``. A reel's large values are null: a replay computes them again."""
    numbers = frame_numbers(outcome.plan.source)
    found = [{"name": n, "over": _BATCH, "value": v} for n, v in of_batch(outcome.plan).items()]
    for name, group, value in outcome.pools:
        over = [numbers[group.frames[0]], numbers[group.frames[-1]]]
        sampled = [numbers[frame] for frame in group.sampled]
        found.append({"name": name, "over": over, "sampled": sampled, "value": encoded(value)})
    return found


def of_batch(plan: Plan) -> dict[str, Any]:
    """The batch's values that a plan takes, as JSON."""
    pooled = plan.request.settings.pooled or {}
    return {
        op.name: encoded(pooled[op.name]) for op in plan.program.operations if op.name in pooled
    }


def recorded(record: Mapping[str, Any]) -> dict[str, Any]:
    """The batch's values that an output took, as JSON."""
    return {e["name"]: e["value"] for e in record.get("pooled", ()) if e["over"] == _BATCH}


def taken_by(record: Mapping[str, Any]) -> dict[str, Any] | None:
    """The same as values, or None if it took none."""
    return {name: decoded(value) for name, value in recorded(record).items()} or None


def encoded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        value = np.array(value)
    if not isinstance(value, np.ndarray | np.generic):
        return value
    form = {"dtype": value.dtype.name, "shape": list(value.shape)}
    if value.size <= _LISTED and np.isfinite(value).all():
        return form | {"values": value.ravel().tolist()}
    stored = np.asarray(value, value.dtype.newbyteorder("<")).tobytes()
    return form | {"base64": base64.b64encode(stored).decode()}


def decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return [decoded(item) for item in value] if isinstance(value, list) else value
    dtype, values = np.dtype(value["dtype"]), value.get("values")
    if values is None:
        values = np.frombuffer(base64.b64decode(value["base64"]), dtype.newbyteorder("<"))
    return np.array(values, dtype).reshape(value["shape"])[()]
