"""A program's operations as dask tasks, for one frame."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from operator import getitem
from typing import Any

from dask.local import identity
from dask.task_spec import DataNode, List, Task, TaskRef

from bigenhance._engine import tasks
from bigenhance._engine.graph import Graph, Key, call
from bigenhance._engine.planning.program import (
    FRAMES_A_MERGE,
    Exchange,
    Frame,
    Pass,
    Program,
    Route,
    Solve,
    in_runs,
    needs,
    pending_values,
    stage_labels,
)
from bigenhance._engine.samples import Encoder
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.windows import Window, hull
from bigenhance.steps._shared.recipe import Later

# Gives the argument from which a task reads a window of the input. It is also told the keys of
# the tasks that the reading task waits for anyway.
Access = Callable[[Window, tuple[Key, ...]], Any]


class Builder:
    """Adds a program's tasks to a graph.

    Only what ``wanted`` takes is added; by default, that is the frame's output. ``known`` has the
    shared values by name, as arguments for tasks. With ``runs``, a task may take many tiles,
    and ``access`` must give the same for any window. If ``counted``, progress counts the tasks.
    """

    def __init__(
        self,
        program: Program,
        graph: Graph,
        access: Access,
        scratch: Callable[[int], Scratch] | None = None,
        *,
        wanted: Sequence[Later] | None = None,
        known: Mapping[str, Any] | None = None,
        runs: bool = False,
        counted: bool = False,
    ) -> None:
        self.program, self.graph, self._runs = program, graph, runs
        self._access, self._scratch = access, scratch
        self._results: dict[Later, TaskRef] = {}
        self._stores: dict[Pass, TaskRef] = {}
        ends = program.ends if wanted is None else wanted
        operations = program.reach(ends)
        # Resuming needs only the solves whose results tile tasks or the caller take.
        passes = [needs(op) for op in operations if isinstance(op, Pass)]
        self._worth_keeping = {*ends, *pending_values(passes)}
        labels = stage_labels(operations) if counted else {}
        for op in operations:
            if op in program.solved:
                known_result = DataNode(None, program.solved[op])
                self._results[op] = graph.group(op.name)(identity, known_result)
            elif isinstance(op, Pass):
                self._results[op] = self._pass(op, labels.get(op))
            elif isinstance(op, Solve):
                self._results[op] = self._solve(op, labels.get(op))
            else:
                self._results[op] = graph.group(op.name)(identity, (known or {})[op.name])

    def argument(self, value: Any) -> Any:
        """``value`` as a task's argument, with each ``Later`` in it replaced by its result."""
        if isinstance(value, Later):
            return self._results[value]
        if value is Frame.INDEX:
            return DataNode(None, self.graph.frame)
        if isinstance(value, TaskRef):
            return value
        return List(*map(self.argument, value)) if pending_values(value) else DataNode(None, value)

    def render(self, encoder: Encoder) -> Task:
        """The argument that gives a task the frame's ``Render``."""
        route, span = self.program.result, self.argument(self.program.span)
        rounds = bool(route.maps) and route.maps[-1].rounds and encoder.plain_codes
        scratch = route.stored_by and self._stores[route.stored_by]
        given = self._chain(route), encoder, self._given(route), span, rounds, scratch
        return Task(None, tasks.Render, *given)

    def _pass(self, op: Pass, label: str | None) -> TaskRef:
        store = None
        if op.stores and self._scratch:
            store = self._scratch(self.program.operations.index(op))
        route = op.route
        pointwise = all(step.pointwise for step in route.maps)
        given = op.summarise, op.merge, op.halo, store, op.survey, op.lines, pointwise
        gather = tasks.Gather(self._chain(route), *given)
        rest = self._given(route), self.argument(op.given), self.argument(op.where)
        add, parts = self.graph.group(op.name, label, checkpointed=True, few_readers=True), []
        windows = list(self.program.windows_of(op))
        runs = in_runs(windows, sparse=isinstance(op.where, Later))
        if self._runs and len(runs) < len(windows):
            reader = self._reader(route, hull(windows), (op.given, op.where))
            bound = self.graph.bound(op.name, gather, reader, *rest)
            parts = [add(call, bound, DataNode(None, run), parts=len(run)) for run in runs]
        else:
            for window in windows:
                outer = window.grown(op.halo, self.program.shape)
                reader = self._reader(route, outer, (op.given, op.where))
                parts.append(add(gather, DataNode(None, [window]), reader, *rest))
        merged = self.graph.reduce(f"{op.name}-merge", op.merge, parts)
        if store:
            # A merge loaded from a checkpoint depends on no tile, so wait for any stored again.
            again = [part for part in parts if isinstance(part, TaskRef)]
            waits = again if self.graph.is_recalled(merged) else [merged]
            self._stores[op] = self.graph.after(f"{op.name}-stored", store, waits)
        return merged

    def _solve(self, op: Solve, label: str | None) -> TaskRef:
        checkpointed = op in self._worth_keeping
        add = self.graph.group(op.name, label, checkpointed=checkpointed and op.count is None)
        given = [self.argument(value) for value in op.given]
        if op.count is None:
            return add(op.function, *given)
        each = -(-op.count // (self.graph.solves or op.count))
        shares = [range(op.count)[i : i + each] for i in range(0, op.count, each)]
        parts = [add(op.function, share, *given, parts=len(share)) for share in shares]
        return self.graph.group(f"{op.name}-collect", checkpointed=checkpointed)(
            _joined, List(*parts)
        )

    def _chain(self, route: Route) -> tasks.Chain:
        transforms = tuple(step.transform for step in route.maps)
        halos = tuple(step.halo for step in route.maps)
        return tasks.Chain(self.program.shape, self.graph.frame, transforms, halos)

    def _given(self, route: Route) -> Any:
        return self.argument([step.given for step in route.maps])

    def _reader(self, route: Route, window: Window, given: Any) -> Any:
        if route.stored_by:
            return self._stores[route.stored_by]
        waits = pending_values([given, [step.given for step in route.maps]])
        before = tuple(self._results[later].key for later in waits)
        return self._access(window.grown(route.halo, self.program.shape), before)


def add_pools(
    program: Program, graph: Graph, exchange: Exchange, own: Sequence[Any], known: Mapping[str, Any]
) -> list[TaskRef]:
    """Add the tasks that pool ``own``: for each frame, a list with an item for each value."""
    wanted = pending_values([op.given for op in exchange])
    builder, results = Builder(program, graph, _no_pixels, wanted=wanted, known=known), []
    for i, op in enumerate(exchange):
        assert op.merge
        parts = [Task(None, getitem, values, i) for values in own]
        merged = graph.reduce(
            f"{op.name}-merge", op.merge, parts, FRAMES_A_MERGE, checkpointed=False
        )
        results.append(graph.group(op.name)(op.function, merged, *map(builder.argument, op.given)))
    return results


def _no_pixels(*_: Any) -> None:
    raise TypeError("only constants and pooled values may be given to image.pool")


def _joined(parts: list[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(parts))
