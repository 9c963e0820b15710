"""Running graphs on a cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from distributed import Client, KilledWorker, as_completed

from bigenhance._engine.graph import Graph
from bigenhance._errors import BigenhanceError


def run_graphs(
    client: Client, advance: Callable[[str], None], graphs: Iterable[Graph]
) -> Iterator[tuple[Graph, Any]]:
    """Run graphs side by side, taking the next only when the workers would otherwise idle."""
    threads = sum(client.nthreads().values())
    waiting, running = iter(graphs), as_completed(loop=client.loop)
    owners: dict[Any, Graph] = {}
    unfinished: dict[Any, int] = {}  # watched tasks, by each graph's last key

    def top_up() -> None:
        while len(unfinished) < 2 or (len(unfinished) <= 2 * threads and len(owners) < 8 * threads):
            if (graph := next(waiting, None)) is None:
                return
            keys = list({**graph.counted, graph.last: ""})
            owners.update(dict.fromkeys(keys, graph))
            unfinished[graph.last] = len(keys)
            running.update(client.get(graph.tasks, keys, sync=False))

    results = {}
    try:
        top_up()
        for future in running:
            graph = owners.pop(future.key)
            if future.key == graph.last or future.status != "finished":
                results[graph.last] = future.result()
            if future.key in graph.counted:
                advance(graph.counted[future.key])
            future.release()
            unfinished[graph.last] -= 1
            if not unfinished[graph.last]:
                del unfinished[graph.last]
                yield graph, results.pop(graph.last)
            top_up()
    except KilledWorker as error:
        raise BigenhanceError(
            f"workers kept dying in {error.task}, most likely for lack of memory; "
            "raise cluster.memory_per_worker or lower output.tile"
        ) from None
    finally:
        client.cancel(list(running.futures))
