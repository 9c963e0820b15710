"""Sends finished files on their way to the disk, so that the disk and the cores work at once."""

import os
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

_LAG = 2**27  # bytes that are written after a file before it is taken to be on the disk
_LEAST = 2**18  # bytes; a smaller file is flushed about as soon as this advice is given
_recent: deque[tuple[Path, range]] = deque()
_lock = threading.Lock()


def start(path: Path, span: range, keep: bool = False) -> bool:
    """Start writing these bytes of a local file, and free the cache that earlier ones took.

    With ``keep`` they stay in the cache, to be read again. Returns whether it was worth it. This
    is only advice: it does not wait, and any failure is reported by a later ``flush``.
    """
    if len(span) < _LEAST or not hasattr(os, "posix_fadvise"):
        return False
    due = [(path, span)]
    with _lock:
        _recent.extend(() if keep else due)
        while _recent and sum(len(span) for _, span in _recent) - len(_recent[0][1]) >= _LAG:
            due.append(_recent.popleft())
    for path, span in due:
        with suppress(OSError), path.open("rb", buffering=0) as file:
            # Linux starts to write the dirty pages, and drops the clean ones.
            os.posix_fadvise(file.fileno(), span.start, len(span), os.POSIX_FADV_DONTNEED)
    return True
