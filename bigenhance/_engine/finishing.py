"""What follows an output's tiles: the sink's rounds, and the digests that its manifests list."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from dask.task_spec import List

from bigenhance._engine.digests import hash_files
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.plan import RunPlan
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.sweeps import Work
from bigenhance._engine.workspace import NEW, Files, Workspace, all_written
from bigenhance._errors import BigenhanceError
from bigenhance._formats.base import Round
from bigenhance._storage import pieces
from bigenhance._storage.digests import digest_of_lines
from bigenhance._storage.faults import retried
from bigenhance._storage.receipts import Receipt

_JOBS_A_GRAPH, _JOBS_A_TASK, _DIGESTS_A_TASK = 256, 16, 8
_ENOUGH_TASKS = 256  # of a round; beyond it, a task takes several of its jobs
_CHECK, _DIGEST = "output-check", "output-digest"


def reading_stages(plan: RunPlan, algorithms: Sequence[str]) -> list[Stage]:
    """The stages that read the output back."""
    again = -(-plan.output_files // _DIGESTS_A_TASK) * (len(algorithms) > 1)
    tasks = {_CHECK: int(plan.sink.in_place), _DIGEST: again}
    return [Stage(name, count, 2**24) for name, count in tasks.items() if count]


def finish(
    plan: RunPlan, work: Work, files: Files, pixels: str, hashing: Iterable[Graph]
) -> tuple[dict[str, Receipt], dict[str, str]]:
    """Run the rounds, and return the receipts of the whole output. ``pixels`` is their digest.

    The ``hashing`` graphs run beside the check of a file that was written in place. Their digests
    are returned too.
    """
    workspace, digests = plan.workspace, dict[str, str]()
    for number, part in enumerate(plan.sink.rounds):
        for _, result in work.run(_round(workspace, part, number, work, pixels)):
            files |= result.files
    if plan.sink.in_place:
        parts = [receipt for receipt in files.values() if receipt.piece]
        check = Graph(f"{work.token} {_CHECK}")
        check.group(_CHECK, _CHECK)(pieces.joined, workspace.staged, parts)
        for graph, result in work.run(chain([check], hashing)):
            if graph is check:
                files = _joined(workspace, work, files, result)
            else:
                digests |= result
    return retried(partial(workspace.confirm, files)), digests


def _round(
    workspace: Workspace, part: Round, number: int, work: Work, pixels: str
) -> Iterator[Graph]:
    jobs = part.tasks()
    step = min(len(jobs) // _ENOUGH_TASKS + 1, _JOBS_A_TASK)
    runs = [jobs[start : start + step] for start in range(0, len(jobs), step)]
    for start in range(0, len(runs), _JOBS_A_GRAPH):
        graph = work.graph(f"round-{number}-{start}", [pixels])
        add = graph.group(part.name, part.name, checkpointed=True, few_readers=True)
        some = runs[start : start + _JOBS_A_GRAPH]
        done = [add(workspace.writing, partial(_in_turn, run), parts=len(run)) for run in some]
        graph.conclude("done", None, all_written, List(*done))
        yield graph


def _in_turn(jobs: Sequence[Callable[[], None]]) -> None:
    for job in jobs:
        job()


def _joined(workspace: Workspace, work: Work, files: Files, found: Receipt | None) -> Files:
    """The receipts, with the one ``found`` for the whole file in place of those of its pieces."""
    path = workspace.staged
    if found is None:
        raise BigenhanceError(
            f"{path} does not hold what workers wrote to it. If its file system cannot "
            "take writes to one file from several machines, set output.pyramid: true or write .zarr"
        )
    if not work.run.in_process:  # a worker here may have cached what one elsewhere then wrote
        retried(partial(pieces.forget_cache, path))
    whole = {f"{NEW}/{path.name}": replace(found, unflushed=True)}
    return {name: receipt for name, receipt in files.items() if not receipt.piece} | whole


def file_digests(
    folder: Path, files: Mapping[str, Receipt], work: Work, algorithms: Sequence[str]
) -> dict[str, dict[str, str]]:
    """By algorithm and name. SHA-256 comes with the receipts; any other takes a second reading."""
    names = sorted(files, key=os.fsencode)

    def graphs(algorithm: str) -> Iterator[Graph]:
        for start in range(0, len(names), _DIGESTS_A_TASK):
            some = names[start : start + _DIGESTS_A_TASK]
            # A file that is made again may have other bytes, such as a new date in its header.
            content = digest_of_lines([algorithm, *(f"{n} {files[n]}" for n in some)])
            graph = work.graph(f"output-{content[:32]}", ())
            graph.conclude(_DIGEST, _DIGEST, hash_files, folder, some, algorithm)
            yield graph

    digests = {"sha256": {name: files[name].sha256 for name in names}}
    for algorithm in algorithms[1:]:
        found = {n: d for _, part in work.run(graphs(algorithm)) for n, d in part.items()}
        digests[algorithm] = {name: found[name] for name in names}
    return digests
