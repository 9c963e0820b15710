"""Access to OpenImageIO, which is optional and reads only local files."""

import atexit
import gc
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from bigenhance._errors import InputError
from bigenhance._storage import storage


@cache
def library() -> Any:
    try:
        import OpenImageIO
    except ImportError:
        raise InputError(
            'OpenEXR needs the film extra; install it with pip install ".[film]"'
        ) from None
    # The command skips the last collection of garbage, but these bindings then report leaks.
    atexit.unregister(gc.freeze)
    OpenImageIO.attribute("openexr:core", 0)  # the newer reader refuses luminance and chroma
    OpenImageIO.attribute("exr_threads", -1)  # no threads: dask already has a task on each core
    OpenImageIO.attribute("limits:imagesize_MB", 0)  # we read windows, and check sizes ourselves
    return OpenImageIO


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a file as an ``ImageInput``. A remote file is first copied to a temporary folder."""
    oiio = library()
    with _local(path) as local:
        image = oiio.ImageInput.open(str(local))
        if image is None:
            reason = oiio.geterror()
            local.open("rb").close()  # raises any I/O error, which the library would not identify
            raise ValueError(reason)
        try:
            yield image
        finally:
            image.close()


@contextmanager
def _local(path: Path) -> Iterator[Path]:
    if storage.is_local(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.exr")
        with storage.open_file(path) as file, copy.open("wb") as out:
            shutil.copyfileobj(file, out, 2**23)
        yield copy
