"""The ``bigenhance`` command. Each subcommand imports what it needs, so that help is instant."""

import json
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from bigenhance._errors import BigenhanceError, InputError, printable, worded
from bigenhance._version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Pipeline = Annotated[
    str, typer.Argument(metavar="PIPELINE", help="A YAML file, or a shipped one such as 'ace'.")
]
Input = Annotated[
    str | None, typer.Option("--input", "-i", metavar="IN", help="The image to read.")
]
Output = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="OUT", help="The result. Its suffix picks the format."),
]
Config = Annotated[
    str | None,
    typer.Option(
        "--config", "-c", metavar="CONFIG", help="Where to run. By default, this machine."
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in ace.alpha=7. Repeatable."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an output of bigenhance.")]


def _version(asked: bool) -> None:
    if asked:
        print(f"bigenhance {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Restore colour and contrast in images of any size, without seams.

    Exit status: 0 done, 1 failed, 2 bad arguments, pipeline or input.
    """


@app.command()
def run(
    pipeline: Pipeline,
    input: Input = None,
    output: Output = None,
    config: Config = None,
    set: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Enhance an image, and record how."""
    from bigenhance._run import run

    run(pipeline, input, output, config=config, set=set or (), overwrite=overwrite, progress=True)


@app.command()
def plan(
    pipeline: Pipeline,
    input: Input = None,
    output: Output = None,
    config: Config = None,
    set: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Show a run's stages and costs. Reads headers only, and writes nothing."""
    from bigenhance._describe import plan_text
    from bigenhance._engine.capacity import check_fit
    from bigenhance._run import prepare

    job = prepare(pipeline, input, output, config, set or ())
    print(plan_text(job), flush=True)
    if job.workers:
        check_fit(job.stages, job.workers)


@app.command()
def info(
    path: Annotated[str, typer.Argument(metavar="PATH", help="An input or an output.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it, as JSON.")] = False,
    set: Set = None,
) -> None:
    """Say what an input is, or how an output was made."""
    from bigenhance import _describe
    from bigenhance._formats.base import Selection
    from bigenhance._pipeline.load import load_pipeline

    keys = load_pipeline({"steps": []}, set or ()).input
    selection = Selection(keys.variable, keys.dims, keys.alpha_channel)
    facts = _describe.info(Path(path).expanduser().absolute(), selection)
    print(json.dumps(facts, indent=2) if as_json else _describe.info_text(facts))


@app.command()
def schema() -> None:
    """Print the JSON Schema of pipelines, for editors."""
    from bigenhance._pipeline.schema import pipeline_schema

    print(json.dumps(pipeline_schema(), indent=2))


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, because progress bars stand in for it.
        prefix = "notice: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def main() -> None:
    log = logging.getLogger("bigenhance")
    log.addHandler(_Stderr())
    log.setLevel(logging.INFO)
    log.propagate = False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with worded():
            app(prog_name="bigenhance")
    except Exception as error:
        if os.environ.get("BIGENHANCE_DEBUG"):
            raise
        message = str(error)
        if not isinstance(error, BigenhanceError):
            message = f"{type(error).__name__}: {error}. Set BIGENHANCE_DEBUG=1 for the traceback"
        print(f"error: {printable(message)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
