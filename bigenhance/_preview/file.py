"""A preview's file: its mark, and what it may replace."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from bigenhance._engine.guards import check_writable
from bigenhance._errors import InputError
from bigenhance._formats import sidecar, storage

KEY = "bigenhance-preview"  # of a PNG's text chunk, and of the object in a JPEG's comment
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_MOST_PIXELS = 2**25  # no sheet has as many
_MOST_BYTES = 4 * _MOST_PIXELS


def check_name(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a preview is a picture; end -o with .png or .jpg")
    check_writable(path)


def check_free(path: Path) -> None:
    if storage.exists(path) and not is_preview(path):
        raise InputError(
            f"{path} exists and is not a preview as bigenhance left it, so not even --overwrite "
            "replaces it. Move it, or choose another name"
        )


def is_preview(path: Path) -> bool:
    """Editors and runs carry metadata along, so the mark must also fit the pixels."""
    linked = storage.is_local(path) and path.is_symlink()
    if linked or not storage.is_file(path) or storage.exists(sidecar(path)):
        return False
    data = BytesIO(storage.read_bytes(path, slice(0, _MOST_BYTES)))
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(data, formats=["PNG", "JPEG"]) as found,
        ):
            mark = json.loads(found.info.get(KEY) or found.info["comment"])
            small = found.width * found.height <= _MOST_PIXELS
            return mark["kind"] == KEY and small and mark["sha256"] == _digest(found)
    except Exception:  # whatever cannot be read as ours is someone else's
        return False


def save(sheet: Image.Image, path: Path, facts: Mapping[str, Any]) -> None:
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
    check_free(path)  # reading a large input leaves time for the name to be taken
    storage.write_bytes(path, data.getvalue())


def _digest(picture: Image.Image) -> str:
    return hashlib.sha256(picture.tobytes()).hexdigest()
