"""From the command's arguments to a served page."""

import gc
import logging
import os
import sys
import threading
import webbrowser
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._config.overrides import split_overrides
from bigenhance._config.shipped import shipped
from bigenhance._engine.allocator import keep_freed_memory
from bigenhance._errors import InputError
from bigenhance._formats import SUFFIXES, VIDEO
from bigenhance._formats.base import Source
from bigenhance._jobs.members import BatchInput, batch_overrides
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors
from bigenhance._views.viewer.document import Document
from bigenhance._views.viewer.server import Server
from bigenhance._views.viewer.session import Session
from bigenhance._views.viewer.tuning import Tuning

_log = logging.getLogger("bigenhance")


def view(
    subject: str,
    input: str | None,
    config: str | None,
    overrides: Sequence[str],
    port: int,
    opens_browser: bool,
) -> None:
    """Serve the page for a pipeline or an output, until the command is interrupted."""
    gc.freeze()  # the libraries' objects, which would slow each of the session's collections
    for_pipeline, for_config = split_overrides(overrides)
    with as_user_errors(), Cluster(load_config(config, for_config)) as cluster:
        cluster.shared = True  # a cancelled solve leaves it running
        session: Session
        if _is_pipeline(subject, input):
            document = Document(subject, for_pipeline)
            session = _tuning(document, input, cluster)
            document.arguments += ["-c", config] if config else []
            document.arguments += [word for text in for_config for word in ("--set", text)]
        elif for_pipeline:
            raise InputError(f"{subject} is a finished output, which --set cannot change")
        else:
            session = _finished(subject, input)
        keep_freed_memory()
        server = Server.listening(session, port)
        print(server.address, flush=True)
        _log.info("Open that address in a browser. Ctrl-C stops the viewer")
        if opens_browser and _has_screen():
            address = server.address_for_one_use()
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        with suppress(KeyboardInterrupt):
            session.work()
        if isinstance(session, Tuning) and session.settings and not session.document.is_saved:
            _log.warning("these changes were not saved:\n%s", session.document.text())


def _is_pipeline(subject: str, input: str | None) -> bool:
    if "://" in subject or Path(subject).suffix.lower() in SUFFIXES:
        return False
    if os.path.isdir(path := os.path.expanduser(subject)):
        return subject in shipped("pipeline") and input is not None
    return os.path.exists(path) or not any(mark in subject for mark in "*?[{")


def _tuning(document: Document, input: str | None, cluster: Cluster) -> Tuning:
    pipeline = document.pipeline()
    if not (text := input or pipeline.input.path):
        raise InputError("there is no input: give -i, or input.path in the pipeline")
    batch = batch_overrides(text, pipeline)
    members = batch or [BatchInput(storage.locate(text), [])]
    session = Tuning(document, members, bool(batch), cluster)
    session.start()
    if input:
        document.arguments += ["-i", str(storage.locate(input))]
    if not pipeline.output.path:
        opened = session.view.opened
        document.arguments += [
            "-o",
            _suggested_output(opened.source if opened else None, bool(batch)),
        ]
    return session


def _suggested_output(source: Source | None, is_batch: bool) -> str:
    suffix = source.path.suffix.lower() if source else ".tif"
    if source and source.pattern:
        return "restored/"
    suffix = (
        ".mkv" if suffix in VIDEO.suffixes else ".zarr" if suffix in (".zarr", ".nc") else ".tif"
    )
    stem = source.path.stem if source and not is_batch else "{stem}"
    return f"restored/{stem}{suffix}"


def _finished(subject: str, moved: str | None) -> Session:
    from bigenhance._views.report.outputs import Outputs, find_outputs  # which are slow to load
    from bigenhance._views.viewer.finished import Finished

    found = find_outputs(subject)
    if isinstance(found, Outputs) and not found.paths:
        raise InputError(
            f"{subject}: every image of that batch failed, so there is nothing to show"
        )
    session = Finished(found.paths if isinstance(found, Outputs) else [found], moved)
    session.start()
    return session


def _has_screen() -> bool:
    """Without one, Python would start a text browser in the terminal."""
    names = "BROWSER", "DISPLAY", "WAYLAND_DISPLAY"
    return sys.platform != "linux" or any(map(os.environ.get, names))
