"""Dask tasks that are submitted together, and leave checkpoints when they are done."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import dask.local
from dask.task_spec import List, Task, TaskRef

from bigenhance._engine import tasks
from bigenhance._engine.checkpoints import Attempt, Journal, Pinned, recall, result_checkpoint
from bigenhance._engine.planning.program import TILES_A_MERGE

Key = Any  # of a task
OURS = "0b16e000"  # starts the token in every key of ours


@dataclass
class Graph:
    """Tasks with readable keys: ``(name-token, frame, index)``.

    With a ``journal``, checkpointed tasks leave their results under ``scope`` in it. Any that it
    already has are read back instead of being run.
    """

    token: str
    frame: int = 0
    journal: Journal | None = None
    scope: str = ""
    retry: bool = True
    solves: int | None = None  # the most tasks to split a solve into
    brief: bool = False  # so quick that only the last task leaves a checkpoint
    pinned: Pinned | None = None
    tasks: dict[Key, Any] = field(default_factory=dict)
    counted: dict[Key, str] = field(default_factory=dict)  # tasks that progress counts, by stage
    recalled: Counter[str] = field(default_factory=Counter)  # tasks not added, by stage
    parts: dict[Key, int] = field(default_factory=dict)  # planned tasks that one task stands for
    last: Key = ()
    _groups: int = 0

    def group(
        self,
        name: str,
        label: str | None = None,
        *,
        checkpointed: bool = False,
        few_readers: bool = False,
        first: int = 0,
    ) -> Callable[..., Any]:
        """A function that adds tasks under one name. Progress counts them under ``label``.

        With ``few_readers``, a result in the journal is loaded by each task that takes it.
        Tasks are numbered from ``first``, and each may stand for several ``parts`` of the plan.
        """
        self._groups += 1
        number, indices = self._groups, count(first)

        def add(function: Callable[..., Any], *arguments: Any, parts: int = 1) -> Any:
            index = next(indices)
            if parts != 1:
                self.parts[self._key(name, number, index)] = parts
            checkpoint = (
                f"{self.scope}/{number}/{index}" if checkpointed and not self.brief else None
            )
            return self._add(
                self._key(name, number, index), label, checkpoint, few_readers, function, arguments
            )

        return add

    def bound(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """Add a task that holds a function and its later arguments, for ``call``.

        They then go to each worker once, and not through the scheduler with each of many tasks.
        """
        return self.group(f"{name}-call")(_as_list, function, *arguments)

    def conclude(
        self,
        name: str,
        label: str | None,
        function: Callable[..., Any],
        *arguments: Any,
        parts: int = 1,
    ) -> None:
        """Add the last task. Its checkpoint lies outside the scope, which can then be deleted."""
        self.parts[key := self._key(name, 0, 0)] = parts
        self._add(key, label, result_checkpoint(self.scope), False, function, arguments)

    def reduce(
        self,
        name: str,
        merge: Callable[[list[Any]], Any],
        parts: Sequence[Any],
        fan_in: int = TILES_A_MERGE,
        checkpointed: bool = True,
    ) -> TaskRef:
        # Float addition is not associative: a fixed tree keeps the bits the same on any cluster.
        add = self.group(name)
        while len(parts) > fan_in:
            groups = (parts[i : i + fan_in] for i in range(0, len(parts), fan_in))
            parts = [add(tasks.merge_present, merge, List(*group)) for group in groups]
        return self.group(name, checkpointed=checkpointed)(tasks.merge_present, merge, List(*parts))

    def after(self, name: str, value: Any, parts: Sequence[Any]) -> TaskRef:
        """Add a task that returns ``value`` once all ``parts`` are done."""
        return self.group(name)(_first, value, List(*parts))

    def compute(
        self,
        ran: Callable[[Key], None] | None = None,
        pool: Executor | None = None,
        threads: int = 1,
    ) -> Any:
        """The last task's result, in this thread or on a pool. ``ran`` is told as a task ends."""
        callbacks = [(None, None, None, lambda key, *_: ran(key), None)] if ran else []
        if pool is None:
            return dask.local.get_sync(self.tasks, self.last, callbacks=callbacks)
        # Tasks may last milliseconds, so a few are queued ahead: a thread that had to ask dask for
        # its next one would spend a tenth of its time waiting.
        ahead = 4 * threads
        return dask.local.get_async(pool.submit, ahead, self.tasks, self.last, callbacks=callbacks)

    def is_recalled(self, task: TaskRef) -> bool:
        return self.tasks[task.key].func is recall

    def _key(self, name: str, number: int, index: int) -> Key:
        # The dashboard drops words after a hyphen that look to it like part of a token.
        word = re.sub(r"\W", "_", name)
        unique = hashlib.sha256(f"{self.token} {number}".encode()).hexdigest()[:24]
        return f"{word}-{OURS}{unique}", self.frame, index

    def _add(
        self,
        key: Key,
        label: str | None,
        checkpoint: str | None,
        inline: bool,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
    ) -> Any:
        place = self.journal.checkpoint(checkpoint) if self.journal and checkpoint else None
        if self.journal and checkpoint in self.journal.done:
            self.recalled.update({label: self.parts.get(key, 1)} if label else {})
            if inline:
                return Task(None, recall, place)
            self.tasks[key] = Task(key, recall, place)
        else:
            self.tasks[key] = Task(
                key, Attempt(function, place, self.pinned) if self.retry else function, *arguments
            )
            if label:
                self.counted[key] = label
        self.last = key
        return TaskRef(key)


def call(bound: list[Any], first: Any) -> Any:
    return bound[0](first, *bound[1:])


def _as_list(*items: Any) -> list[Any]:
    return list(items)


def _first(value: Any, _: Any) -> Any:
    return value
