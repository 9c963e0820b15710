"""Pooled values in the record, exactly, so that one member of a batch can be made again alone."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from bigenhance._engine.execute import Outcome
from bigenhance._engine.planning.plan import Plan, frame_numbers

_BATCH = "batch"
_LISTED = 64  # an array of up to this many finite numbers is written out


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
