"""The command line: the standard set, or one named part."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.accuracy import accuracy
from benchmarks.batch import batch
from benchmarks.bench import Bench
from benchmarks.chunks import chunks
from benchmarks.cluster import cluster
from benchmarks.collection import collection
from benchmarks.feature import feature
from benchmarks.growth import growth
from benchmarks.hue import hue
from benchmarks.in_memory import memory
from benchmarks.kills import kills
from benchmarks.large_scans import large_scans
from benchmarks.object_storage import object_storage
from benchmarks.on_disk import disk
from benchmarks.peers import peers
from benchmarks.preview import preview
from benchmarks.quality import quality
from benchmarks.reel import reel
from benchmarks.scaling import scaling
from benchmarks.simulation import simulation
from benchmarks.startup import startup
from benchmarks.terapixel import terapixel
from benchmarks.tradeoff import tradeoff
from benchmarks.video import video
from benchmarks.viewer import viewer
from benchmarks.windows import windows

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
_STANDARD = startup, memory, disk, tradeoff
_OTHERS = (
    accuracy,
    batch,
    chunks,
    cluster,
    collection,
    feature,
    growth,
    hue,
    kills,
    large_scans,
    object_storage,
    peers,
    preview,
    quality,
    reel,
    scaling,
    simulation,
    terapixel,
    video,
    viewer,
    windows,
)
for part in (*_STANDARD, *_OTHERS):
    app.command()(part)


@app.command()
def documented(context: typer.Context) -> None:
    """All that docs/performance.md reports: about two hours, and 40 GB of disk."""
    feature(context, "faded-print-reel")
    feature(context)
    peers(context, rounds=3)
    simulation(context)
    startup(context)
    memory(context)
    growth(context)
    windows(context)
    viewer(context)
    collection(context)
    batch(context)
    terapixel(context)
    scaling(context)


@app.callback(invoke_without_command=True, subcommand_metavar="[PART [ARGS]...]")
def main(
    context: typer.Context,
    quick: Annotated[
        bool, typer.Option("--quick", help="The standard set on small sizes.")
    ] = False,
    kodak: Annotated[
        Path | None,
        typer.Option(help="The Kodak suite's folder. Without it, scikit-image's pictures."),
    ] = None,
    output: Annotated[
        Path, typer.Option(file_okay=False, help="For tables, plots and cached exact results.")
    ] = Path("benchmark-output"),
    scratch: Annotated[
        Path | None,
        typer.Option(file_okay=False, help="Where to make the scratch folder, if not in --output."),
    ] = None,
) -> None:
    """Measure bigenhance, print tables, and write them as Markdown.

    With no part named, run the standard set: startup, memory, disk and tradeoff. These options
    go before a part's name, and `PART --help` lists its own.
    """
    named = context.invoked_subcommand
    if quick and named:
        raise typer.BadParameter(f"--quick is for the standard set. See `{named} --help` for sizes")
    if kodak and not any(kodak.glob("*.png")):
        raise typer.BadParameter(f"{kodak} holds no PNG files", param_hint="--kodak")
    name = named or ("quick" if quick else "standard")
    line = f"python -m benchmarks {shlex.join(sys.argv[1:])}".strip()
    bench = Bench(output / f"{name}.md", line, scratch or output, kodak)
    context.obj = context.with_resource(bench)
    if named:
        return
    if quick:
        startup(context, rounds=1)
        memory(context, width=800, rounds=1)
        disk(context, side=1024, rounds=1)
        tradeoff(context, count=2, shrink=3)
    else:
        startup(context)
        memory(context)
        disk(context, patience=80)  # so that the whole set takes about 12 minutes on two cores
        tradeoff(context)


if __name__ == "__main__":
    app(prog_name="python -m benchmarks")
