"""The command in a process of its own, forked from one that has already loaded the libraries."""

import importlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
from multiprocessing import forkserver
from pathlib import Path

import dask.config

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        "bigenhance._cli.commands",
        "bigenhance._formats.png",
        "bigenhance._formats.tiff.sink",
        "bigenhance._formats.tiff.source",
        "bigenhance._formats.zarr.sink",
        "bigenhance._formats.zarr.source",
        "bigenhance._jobs.batch",
        "bigenhance._outputs.verify",
        "bigenhance._views.preview.command",
        "bigenhance._views.report.single",
        "distributed",
        "numba.np.arraymath",
        "scipy.fft",
        "scipy.ndimage",
        "zarr",
    ]
)


_PROGRAMS = {"bigenhance": "bigenhance._cli.commands", "dask": "dask.__main__"}


def _main(program, arguments, folder, environment, streams):
    main = importlib.import_module(_PROGRAMS[program]).main
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = [program, *arguments]
    main()


def forked_workers():
    """Within this, dask's worker processes start from the same one."""
    forkserver.ensure_running()  # before dask chooses what it loads
    return dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})


def start_forked(arguments, streams, cwd=None, program="bigenhance"):
    """``streams`` are the paths for its output and its errors."""
    given = program, arguments, cwd or os.getcwd(), dict(os.environ), streams
    process = _SERVER.Process(target=_main, args=given)
    process.start()
    return process


def run_forked(arguments, cwd=None):
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "out"), Path(folder, "err")
        process = start_forked(arguments, streams, cwd)
        process.join()
        texts = (stream.read_text() for stream in streams)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)
