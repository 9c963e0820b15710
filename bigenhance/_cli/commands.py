"""The ``bigenhance`` command. Each subcommand imports what it needs, so that help is instant."""

import json
import logging
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

import typer

from bigenhance._config.shipped import shipped
from bigenhance._engine.allocator import spare_the_collector, use_one_heap
from bigenhance._errors import BigenhanceError, InputError, printable
from bigenhance._version import __version__

app = typer.Typer(
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _completing(kind: str) -> Callable[[str], list[str]]:
    """Shipped names. Where none fits, the shell offers files."""

    def names(incomplete: str) -> list[str]:
        fitting = (name for name in shipped(kind) if name.startswith(incomplete))
        return [name for name in fitting if "@" in incomplete or "@" not in name]

    return names


Pipeline = Annotated[
    str,
    typer.Argument(
        metavar="PIPELINE",
        help="A YAML file, or a shipped one such as 'ace'.",
        autocompletion=_completing("pipeline"),
    ),
]
Input = Annotated[
    str | None,
    typer.Option("--input", "-i", metavar="IN", help="An image, a folder, a glob or a CSV list."),
]
Output = Annotated[
    str | None,
    typer.Option(
        "--output", "-o", metavar="OUT", help="The result, or a template: out/{stem}.zarr."
    ),
]
Config = Annotated[
    str | None,
    typer.Option(
        "--config",
        "-c",
        metavar="CONFIG",
        help="Where to run. By default, this machine.",
        autocompletion=_completing("config"),
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in ace.alpha=7. Repeatable."),
]
Moved = Annotated[
    str | None, typer.Option("--input", "-i", metavar="IN", help="The input, if it has moved.")
]
Finished = Annotated[str, typer.Argument(metavar="OUT", help="An output of bigenhance.")]
AllFinished = Annotated[
    str, typer.Argument(metavar="OUT", help="An output of bigenhance, or a batch's folder or glob.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an output of bigenhance.")]
Update = Annotated[
    bool, typer.Option("--update", help="Make only the outputs that are missing or stale.")
]
KeepPool = Annotated[
    bool,
    typer.Option(
        "--keep-pool", help="For 'scope: all', take the values that the outputs have recorded."
    ),
]
OverwriteEdited = Annotated[
    bool,
    typer.Option(
        "--overwrite",
        help="Replace this command's earlier file even if it was edited. "
        "An untouched one is always replaced, and any other file never is.",
    ),
]


def _be_verbose(asked: bool) -> None:
    if asked:
        logging.getLogger("bigenhance").setLevel(logging.DEBUG)


Verbose = Annotated[
    bool, typer.Option("--verbose", "-v", callback=_be_verbose, help="Show every inner stage.")
]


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
    update: Update = False,
    keep_pool: KeepPool = False,
    verbose: Verbose = False,
) -> None:
    """Enhance an image, and record how."""
    from bigenhance._api.run import run

    flags = {"overwrite": overwrite, "update": update, "keep_pool": keep_pool}
    run(pipeline, input, output, config=config, set=set or (), client=None, progress=True, **flags)


@app.command()
def plan(
    pipeline: Pipeline,
    input: Input = None,
    output: Output = None,
    config: Config = None,
    set: Set = None,
    overwrite: Overwrite = False,
    update: Update = False,
    keep_pool: KeepPool = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each output's state and its reason, as JSON.")
    ] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the same, as CSV.")] = False,
    verbose: Verbose = False,
) -> None:
    """Show what is stale, and a run's stages and costs. Writes nothing."""
    from bigenhance._api.run import resolve, what_to_replace
    from bigenhance._cluster.hosts import Cluster
    from bigenhance._jobs.collection import Collection
    from bigenhance._views.plan import plan_rows, plan_sections

    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")
    replaces = what_to_replace(overwrite, update)
    asked, where, members = resolve(pipeline, input, output, config, set or ())
    with Cluster(where, shown=True) as cluster:
        given = Collection.of(asked, members, cluster, is_run=False), replaces, keep_pool
        if as_json or as_csv:
            for line in plan_rows(*given, as_csv):
                sys.stdout.buffer.write(line.encode(errors="backslashreplace") + b"\n")
        else:
            for section in plan_sections(*given):
                print(section, flush=True)


@app.command()
def preview(
    pipeline: Pipeline,
    input: Input = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="PICTURE", help="A PNG or JPEG file.")
    ] = "preview.png",
    config: Config = None,
    set: Set = None,
    sweep: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Show each value of a key. Twice gives a table."),
    ] = None,
    frame: Annotated[
        int | None, typer.Option(metavar="N", help="Which image of a reel or a batch, from 0.")
    ] = None,
    crop: Annotated[
        str | None,
        typer.Option(
            metavar="TOP,LEFT,BOTTOM,RIGHT", help="Show the run's own pixels there, one to one."
        ),
    ] = None,
    overwrite: OverwriteEdited = False,
) -> None:
    """Draw a before and after: quickly from a reduced copy, or exactly with --crop."""
    from bigenhance._views.preview.command import write_preview

    write_preview(pipeline, input, output, config, set or (), sweep or (), frame, overwrite, crop)


@app.command()
def view(
    subject: Annotated[
        str,
        typer.Argument(
            metavar="PIPELINE|OUT",
            help="A pipeline to tune, or a finished output to show beside its input.",
            autocompletion=_completing("pipeline"),
        ),
    ],
    input: Input = None,
    config: Config = None,
    set: Set = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="0 takes any free port.")
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
) -> None:
    """See the exact result at any zoom in a browser, and tune it, before any run."""
    from bigenhance._views.viewer.command import view

    view(subject, input, config, set or (), port, not no_browser)


@app.command()
def report(
    finished: AllFinished,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="PAGE", help="An HTML file.")
    ] = "report.html",
    input: Moved = None,
    config: Config = None,
    set: Set = None,
    overwrite: OverwriteEdited = False,
) -> None:
    """Write one offline page that shows what a run did. --set changes the config."""
    from bigenhance._views.report import report

    report(
        finished,
        output,
        input=input,
        config=config,
        set=set or (),
        overwrite=overwrite,
        progress=True,
    )


@app.command()
def export(
    finished: Finished,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="LUT",
            help="A .cube, .cc or .ccc, or a folder for a LUT a shot.",
        ),
    ],
    input: Moved = None,
    overwrite: OverwriteEdited = False,
) -> None:
    """Write a run's grade as a LUT or a CDL, or as a LUT for each shot with an EDL."""
    from bigenhance._views.export import write_grade

    print("\n".join(map(printable, write_grade(finished, output, input, overwrite))))


@app.command()
def verify(output: AllFinished, config: Config = None, set: Set = None) -> None:
    """Read all of an output, and name what is missing or damaged."""
    from bigenhance._api.finished import verified
    from bigenhance._cluster.hosts import Cluster
    from bigenhance._config.load import load_config

    with Cluster(load_config(config, set or ()), shown=True) as cluster:
        findings = verified(output, cluster)
    _conclude(findings.lines, findings.failure)


@app.command()
def replay(
    record: AllFinished,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="NEW", help="The new result, or their folder.")
    ],
    input: Moved = None,
    config: Config = None,
    set: Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Run again from an output's record, and compare the results. --set changes the config."""
    from bigenhance._api.finished import replayed
    from bigenhance._cluster.hosts import Cluster
    from bigenhance._config.load import load_config

    with Cluster(load_config(config, set or ()), shown=True) as cluster:
        findings, _ = replayed(record, output, input, cluster, overwrite)
    _conclude(findings.lines, findings.failure)


def _conclude(lines: list[str], failure: str | None) -> None:
    print(printable("\n".join(lines)), flush=True)
    if failure:
        raise BigenhanceError(failure)


@app.command()
def info(
    path: Annotated[
        str,
        typer.Argument(metavar="PATH", help="An input, an output, or a folder or glob of outputs."),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it, as JSON.")] = False,
    premis: Annotated[
        bool, typer.Option("--premis", help="Print a record as PREMIS 3 XML.")
    ] = False,
    set: Set = None,
    config: Config = None,
) -> None:
    """Say what an input is, or how an output was made."""
    from bigenhance._formats.base import Selection
    from bigenhance._outputs.finding import locate_output, names_many
    from bigenhance._views import describe as _describe

    if premis:
        from bigenhance._outputs.premis import premis as export
        from bigenhance._outputs.record import record_of

        sys.stdout.buffer.write(export(record_of(locate_output(path))) + b"\n")
        return
    selection = Selection()
    if set:
        from bigenhance._config.load import load_pipeline
        from bigenhance._config.overrides import split_overrides

        for_input, set = split_overrides(set)
        selection = load_pipeline({"steps": []}, for_input).input.selection
    if names_many(place := locate_output(path), path) and not selection.sequence:
        return _info_of_many(path, config, set or [], as_json)
    facts = _describe.info(place, selection, skim=not as_json)
    print(json.dumps(facts, indent=2) if as_json else _describe.info_text(facts))


def _info_of_many(path: str, config: str | None, set: list[str], as_json: bool) -> None:
    from bigenhance._api.finished import Findings
    from bigenhance._cluster.hosts import Cluster
    from bigenhance._config.load import load_config
    from bigenhance._views.folders import facts_text, info_all

    with Cluster(load_config(config, set), shown=True) as cluster:
        facts, tally = info_all(path, cluster)
    findings = Findings.of(tally, facts_text(facts))
    lines = findings.lines
    if as_json:
        lines = [json.dumps({"outputs": facts, "failures": tally.failures}, indent=2)]
    _conclude(lines, findings.failure)


@app.command("list")
def list_shipped() -> None:
    """List the shipped pipelines and configs, and the steps."""
    from bigenhance._views.describe import list_text

    print(list_text())


@app.command()
def schema() -> None:
    """Print the JSON Schema of pipelines, for editors."""
    from bigenhance._config.schema import pipeline_schema

    print(json.dumps(pipeline_schema(), indent=2))


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, because progress bars stand in for it.
        prefix = "notice: " if record.levelno >= logging.WARNING else ""
        _say(prefix + record.getMessage())


def _say(text: str) -> None:
    with suppress(OSError):  # the terminal may have hung up, and jobs must still be cancelled
        print(text, file=sys.stderr, flush=True)


def main() -> None:
    spare_the_collector()
    use_one_heap()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # dask has a task on each core
    log = logging.getLogger("bigenhance")
    log.addHandler(_Stderr())
    log.setLevel(logging.INFO)
    log.propagate = False
    stops: list[int] = []

    def stop(number: int, _: object) -> None:
        stops.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # by nohup
        signal.signal(signal.SIGHUP, stop)
    try:
        app(prog_name="bigenhance")
    except BaseException as error:
        # An interrupt may arrive as another error, from whatever it cut short.
        if stops and getattr(error, "code", None) != 0:  # it is how a viewer ends
            _say("stopped: run the same command to go on")
            sys.exit(128 + stops[0])
        if not isinstance(error, Exception) or os.environ.get("BIGENHANCE_DEBUG"):
            raise
        sys.exit(_report(error))


def _report(error: Exception) -> int:
    from bigenhance._storage.faults import as_user_error, message_of

    error = as_user_error(error)
    message = message_of(error)
    if not isinstance(error, BigenhanceError):
        message += ". Set BIGENHANCE_DEBUG=1 for the traceback"
    print(f"error: {printable(message)}", file=sys.stderr)
    return 2 if isinstance(error, InputError) else 1
