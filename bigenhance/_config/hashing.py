"""The keys of a pipeline that decide its pixels, and their hash, which no release may change."""

import hashlib
import json
from typing import Any

from bigenhance._config.named_files import keys_at, places
from bigenhance._config.pipeline import Pipeline
from bigenhance.steps._shared.base import Keys

NOT_PIXELS = {"input": ("path", "absent_chunks"), "output": ("path", "md5")}
# Release 1 hashed all its keys. Any other counts only where it differs from its default.
_ALWAYS_HASHED = {
    "pipeline": "input steps temporal output",
    "input": "variable sequence region dims range nodata alpha_channel",
    "temporal": "window cuts",
    "output": "dtype tile bits pyramid quality",
    "ace": "alpha weight sigma method levels cells degree normalize",
    "screened_poisson": "lambda scale saturation",
    "retinex": "model lower upper channel_std log normalize",
    "hue_contrast": "contrast scale fidelity hue_coupling offset_penalty denoise",
    "color_balance": "saturation mode",
    "equalize": "",
    "transfer": "from to invert black white gamma",
}


def pixel_keys(pipeline: Pipeline) -> dict[str, Any]:
    keys = _hashed("pipeline", pipeline)
    for part in keys.keys() - {"steps"}:
        if isinstance(value := getattr(pipeline, part), Keys):
            keys[part] = _hashed(part, value)
    keys["steps"] = [{step.name: _hashed(step.name, step)} for step in pipeline.steps]
    for shot, written in zip(pipeline.shots, keys.get("shots", ()), strict=True):
        if shot.steps:
            written["steps"] = [{step.name: _hashed(step.name, step)} for step in shot.steps]
    for place in list(places(Pipeline, keys, pipeline.step_classes)):
        del keys_at(keys, place)["file"]  # its digest stands for it
    if pipeline.script_steps:
        keys["script_steps"] = pipeline.script_steps
    return keys


def pipeline_hash(pipeline: Pipeline) -> str:
    keys = pixel_keys(pipeline)
    for shot, written in zip(pipeline.shots, keys.get("shots", ()), strict=True):
        if shot.set and "lut" in shot.set:  # release 2 hashed this path, so its hashes need it
            written["set"]["lut"] = shot.set["lut"]
    return digest_of_json(keys)


def digest_of_json(value: Any) -> str:
    digest = hashlib.sha256()  # in pieces, since a feature film's record has a hundred megabytes
    for piece in json.JSONEncoder(sort_keys=True, separators=(",", ":")).iterencode(value):
        digest.update(piece.encode())
    return digest.hexdigest()


def _hashed(name: str, keys: Keys) -> dict[str, Any]:
    every = keys.model_dump(mode="json", by_alias=True)
    changed = keys.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    wanted = {*_ALWAYS_HASHED.get(name, "").split(), *changed} - {*NOT_PIXELS.get(name, ())}
    return {key: value for key, value in every.items() if key in wanted}
