"""A preview's file: its formats, and the signature that identifies an earlier one."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from bigenhance._errors import InputError
from bigenhance._formats.record import sidecar
from bigenhance._outputs.guards import check_writable
from bigenhance._storage import storage
from bigenhance._views.replacing import SignedFile, State

KEY = "bigenhance-preview"  # of a PNG's text chunk, and of the object in a JPEG's comment
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_MOST_PIXELS = 2**25  # no sheet has as many
_MOST_BYTES = 4 * _MOST_PIXELS


def check_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a preview is a picture; end -o with .png or .jpg")
    check_writable(path)


def _read_mark(path: Path) -> State:
    """Whether a file is our preview. Editors and runs copy metadata, so its pixels are hashed."""
    if storage.exists(sidecar(path)):  # a run's output
        return "foreign"
    data = BytesIO(storage.read_bytes(path, slice(0, _MOST_BYTES)))
    state: State = "foreign"
    with (
        suppress(Exception),  # a file is ours only as far as it can be read as ours
        warnings.catch_warnings(action="ignore"),
        Image.open(data, formats=["PNG", "JPEG"]) as found,
    ):
        mark = json.loads(found.info.get(KEY) or found.info["comment"])
        if mark["kind"] == KEY:
            state = "edited"
            if found.width * found.height <= _MOST_PIXELS and mark["sha256"] == _digest(found):
                state = "untouched"
    return state


PREVIEW = SignedFile("preview", _read_mark)


def save(sheet: Image.Image, path: Path, facts: Mapping[str, Any], overwrite: bool) -> None:
    def mark(pixels: Image.Image) -> str:
        return json.dumps({"kind": KEY, **facts, "sha256": _digest(pixels)})

    data = BytesIO()
    if _FORMATS[path.suffix.lower()] == "PNG":
        chunks = PngInfo()
        chunks.add(b"sRGB", b"\1")
        chunks.add_text(KEY, mark(sheet))
        sheet.save(data, "PNG", pnginfo=chunks, compress_level=1)
    else:
        trial = BytesIO()
        sheet.save(trial, "JPEG", quality=92, subsampling=0)
        sheet.save(data, "JPEG", quality=92, subsampling=0, comment=mark(Image.open(trial)))
    PREVIEW.write(path, data.getvalue(), overwrite)


def _digest(picture: Image.Image) -> str:
    return hashlib.sha256(picture.tobytes()).hexdigest()
