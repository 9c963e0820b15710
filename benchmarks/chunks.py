"""Our own reading and writing of zarr chunks, against the libraries that could replace it."""

from functools import partial
from pathlib import Path
from typing import Any

import typer
import zarr

from benchmarks.bench import Bench
from benchmarks.stores import Side, blank, make_scan, on_threads
from benchmarks.timing import Rounds, against, interleave, timed
from bigenhance._formats.zarr.chunks import Chunks


def opened(library: str, folder: Path) -> tuple[Any, Any]:
    """Functions that read and write a selection. Blank chunks are written too."""
    array = zarr.open_array(folder, mode="r+")
    if library == "ours":
        own = Chunks.of(folder, array)
        return own.read, own.write
    if library == "tensorstore":
        import tensorstore

        store = {"driver": "file", "path": str(folder), "file_io_sync": False}
        spec = {"driver": "zarr3", "kvstore": store, "store_data_equal_to_fill_value": True}
        found = tensorstore.open(spec).result()
        return (lambda at: found[at].read().result()), found.__setitem__
    pipeline = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"} if library == "zarrs" else {}
    with zarr.config.set(pipeline):
        array = zarr.open_array(folder, mode="r+").with_config({"write_empty_chunks": True})
    return array.__getitem__, array.__setitem__


def chunks(context: typer.Context, side: Side = 8192, rounds: Rounds = 5) -> None:
    """Tiles read from a store and written to one, by each library."""
    bench: Bench = context.obj
    shape, libraries = (side, side), ("ours", "tensorstore", "zarrs", "zarr")
    with bench.scratch() as folder:
        make_scan(folder / "in.zarr", shape)
        image = zarr.open_array(folder / "in.zarr/image")[...]
        reads, writes = {}, {}
        for name in libraries:
            blank(folder / f"{name}.zarr", shape)
            read = opened(name, folder / "in.zarr/image")[0]
            write = opened(name, folder / f"{name}.zarr/image")[1]
            reads[name] = lambda *at, read=read: read((slice(None), *at))
            writes[name] = lambda *at, write=write: write((slice(None), *at), image[:, *at])
        for title, work in (("Reading tiles", reads), ("Writing tiles", writes)):
            trials = {n: partial(timed, partial(on_threads, work[n], shape)) for n in libraries}
            bench.add(against("ours", interleave(trials, rounds), title))
