"""``verify``, ``info`` and ``replay`` of all the outputs in a folder or a glob."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from dask.utils import format_bytes

from bigenhance._cluster.hosts import TYPICAL_TASK, Cluster, Requirements, ThisThread
from bigenhance._config.cluster import Config
from bigenhance._engine.digests import Listing
from bigenhance._engine.planning.stages import Stage
from bigenhance._engine.workspace import work_folder
from bigenhance._errors import InputError
from bigenhance._jobs.collection import WORTH_A_CLUSTER, in_groups
from bigenhance._jobs.judging import GROUP, RECORD_COST
from bigenhance._jobs.lists import TEMPLATE_FIELD, Member
from bigenhance._jobs.members import Members, paired
from bigenhance._jobs.replay import moved_to, replay
from bigenhance._outputs import verify as verifying
from bigenhance._outputs.record import record_of
from bigenhance._storage import storage
from bigenhance._storage.faults import StopsBatch, as_user_errors, message_of, retried
from bigenhance._views.describe import aligned, counted, step_text
from bigenhance._views.report.outputs import Outputs, find_many

_SMALL = 2**26  # samples: an output with more is shared between workers
_SIZED, _MOST_SHOWN = 16, 20
_Host = Cluster | ThisThread
_log = logging.getLogger("bigenhance")


class _Outcome(NamedTuple):
    fault: str = ""
    notices: tuple[str, ...] = ()
    facts: dict[str, Any] | None = None


@dataclass(frozen=True)
class _Work:
    """What is done to each output. The function gives None to leave one for the whole cluster."""

    stage: str
    function: Callable[..., _Outcome | None]  # of the host, and of the output's own arguments
    group: int  # the most outputs in a task
    cost: int  # of one, as bytes read in the same time
    reads_pixels: bool = True
    writes: Mapping[str, Path] = field(default_factory=dict)

    def on(self, host: _Host, arguments: tuple[Path, ...]) -> _Outcome | None:
        try:
            with as_user_errors():
                return retried(lambda: self.function(host, *arguments))
        except StopsBatch:
            raise
        except (LookupError, TypeError, AttributeError) as error:
            return _Outcome(f"the record is damaged ({type(error).__name__}: {error})")
        except Exception as error:  # one output's error must not stop the rest
            return _Outcome(message_of(error))

    def on_group(self, host: _Host, group: Sequence[tuple[Path, ...]]) -> list[_Outcome | None]:
        return [self.on(host, arguments) for arguments in group]


@dataclass(frozen=True)
class Tally:
    """How many outputs passed, and what is wrong with each of the others."""

    passed: int
    failures: list[dict[str, str]]
    verb: str  # of those that passed

    @property
    def line(self) -> str:
        total = counted(self.passed + len(self.failures), "output")
        return f"{total}: {self.passed:,} {self.verb}, {len(self.failures):,} failed"

    @property
    def failure_lines(self) -> list[str]:
        every = ((failure["output"], failure["error"]) for failure in self.failures)
        return [error if output in error else f"{output}: {error}" for output, error in every]

    @property
    def summary(self) -> dict[str, Any]:
        return {"passed": self.passed, "failures": self.failures}


def verify_all(text: str, cluster: Cluster) -> Tally:
    work = _Work("verify", _verify, group=50, cost=2**20)
    found = _each(work, [(path,) for path in _paths(find_many(text))], cluster)
    return _tally(found, "complete and undamaged")


def _verify(host: _Host, path: Path) -> _Outcome | None:
    if isinstance(host, ThisThread):
        if _is_large(path):
            return None
        host = Cluster(Config())  # which reads so little in this thread
    faults, unchecked = verifying.verify(path, host)
    more = f", and {len(faults) - 1:,} more" if faults[1:] else ""
    return _Outcome("".join(faults[:1]) + more, (unchecked,) if unchecked else ())


def _is_large(path: Path) -> bool:
    written = record_of(path)["output"]
    return prod(written["shape"]) > _SMALL or Listing.of_output(path).size > WORTH_A_CLUSTER


def replay_all(
    text: str, template: str, moved: Path | None, cluster: Cluster, overwrite: bool
) -> Tally:
    if moved and not storage.is_folder(moved):
        raise InputError(f"{moved} is no folder; for a batch, -i is the folder of its inputs")
    if not TEMPLATE_FIELD.search(template):
        template = f"{template.rstrip('/')}/{{folder}}/{{name}}"
    depth = len((outputs := find_many(text)).root.parts)
    items = [
        Member(path, {"folder": "/".join(path.parts[depth:-1]) or "."}) for path in _paths(outputs)
    ]
    pairs = paired(items, template)
    writes = {"the outputs' folder": Members(pairs).folder} if pairs else {}
    writes |= {"the scratch folder": cluster.scratch} if cluster.scratch else {}
    function = partial(_replay, moved, cluster.scratch, overwrite)
    found = _each(_Work("replay", function, group=8, cost=2**24, writes=writes), pairs, cluster)
    return _tally(found, "replayed to the same pixels")


def _replay(
    moved: Path | None, scratch: Path | None, overwrite: bool, host: _Host, path: Path, target: Path
) -> _Outcome | None:
    if isinstance(host, ThisThread) and _is_large(path):
        return None
    source = moved and storage.locate(moved_to(record_of(path)["input"]["location"], moved))
    notices: list[str] = []
    _, lines, same = replay(path, source, target, host, scratch, overwrite, notices.append)
    notices += [line for line in lines if line.startswith("software differs")]
    return _Outcome("" if same else lines[-1], tuple(notices))


def info_all(text: str, cluster: Cluster) -> tuple[list[dict[str, Any]], Tally]:
    """The main facts of each output's record."""
    work = _Work("records", _facts, GROUP, RECORD_COST, reads_pixels=False)
    found = _each(work, [(path,) for path in _paths(find_many(text))], cluster)
    return [own.facts for own in found.values() if own.facts], _tally(found, "described")


def _facts(host: _Host, path: Path) -> _Outcome:
    known = record_of(path)
    if not Listing.of_output(path).files:
        return _Outcome("the file is missing")
    facts = {
        "output": str(path),
        "input": known["input"]["location"],
        "pipeline_name": known.get("pipeline_name"),
        "pipeline_hash": known["pipeline_hash"],
        "steps": "; ".join(map(step_text, known["pipeline"]["steps"])) or "none",
        "bigenhance": known["software"]["bigenhance"],
        "finished": known["finished"],
        "format": known["output"]["format"],
        "bytes": int(known["output"]["data_bytes"]),
        "sha256": known["output"]["sha256"],
    }
    return _Outcome(facts=facts)


def facts_text(facts: Sequence[Mapping[str, Any]]) -> list[str]:
    """The outputs of ``info_all`` by their pipelines."""
    if not facts:
        return []

    def counts(key: str) -> str:
        every = Counter(own[key] for own in facts).most_common()
        return ", ".join(f"{value} ({count:,})" for value, count in every)

    times = [own["finished"] for own in facts]
    rows = [
        ("size", format_bytes(sum(own["bytes"] for own in facts))),
        ("formats", counts("format")),
        ("finished", f"{min(times)} to {max(times)}"),
        ("bigenhance", counts("bigenhance")),
    ]
    examples = {own["pipeline_hash"]: own for own in reversed(facts)}
    for digest, count in Counter(own["pipeline_hash"] for own in facts).most_common(_MOST_SHOWN):
        own = examples[digest]
        name = own["pipeline_name"] or "unnamed"
        rows += [("pipeline", f"{name}: {counted(count, 'output')}, such as {own['output']}")]
        rows += [("  steps", own["steps"]), ("  hash", digest)]
    if len(examples) > _MOST_SHOWN:
        rows.append(("", f"and {len(examples) - _MOST_SHOWN:,} more pipelines; --json has all"))
    return [aligned(rows)]


def _paths(outputs: Outputs) -> list[Path]:
    """The outputs, finished or not. All else that lies among them gets a notice."""
    known = {str(path) for path in outputs.paths}
    unmade = [own.output for own in outputs.failures if own.output not in known]
    begun = [path for path in map(storage.locate, unmade) if storage.exists(work_folder(path))]
    for notice in [*outputs.notices, *_left_out(unmade, outputs.unfinished)]:
        _log.warning(notice)
    return [*outputs.paths, *dict.fromkeys(begun)]


def _left_out(unmade: Sequence[str], unfinished: Sequence[Path]) -> Iterator[str]:
    for what, paths in (
        ("a run failed to make these outputs", unmade),
        ("unfinished work lies beside these outputs", unfinished),
    ):
        if paths:
            some = ", ".join(Path(str(path)).name for path in paths[:5])
            yield f"{what}: {some} ({len(paths):,} in all)"


def _each(work: _Work, every: Sequence[tuple[Path, ...]], cluster: Cluster) -> dict[Path, _Outcome]:
    """Work on small outputs several to a task, and then on each large one with the cluster."""
    if not every:
        return {}
    sized = [retried(partial(Listing.of_output, own[0])) for own in every[:_SIZED]]
    typical = work.reads_pixels * sum(listing.size for listing in sized) // len(sized)
    needs = Requirements(
        [Stage(work.stage, len(every), TYPICAL_TASK, side_by_side=2**10)],
        reads={"the first output": sized[0]},
        writes=work.writes,
        small=len(every) * (work.cost + typical) <= WORTH_A_CLUSTER,
        processes=True,
        tolerant=True,
    )
    cluster.shared = True
    found: dict[Path, _Outcome | None] = {}
    with cluster.session(needs) as session:

        def task(group: Sequence[tuple[Path, ...]]) -> Callable[[], list[_Outcome | None]]:
            return partial(work.on_group, ThisThread(session.describe()), group)

        for arguments, result in in_groups(session, work.stage, every, work.group, task):
            found[arguments[0]] = _Outcome(str(result)) if isinstance(result, Exception) else result
    return {own[0]: found[own[0]] or work.on(cluster, own) or _Outcome() for own in every}


def _tally(found: Mapping[Path, _Outcome], verb: str) -> Tally:
    notices = Counter(notice for own in found.values() for notice in own.notices)
    for notice, count in notices.most_common(_MOST_SHOWN):
        _log.warning("for %s of the outputs, %s", f"{count:,}", notice)
    failures = [
        {"output": str(path), "error": own.fault} for path, own in found.items() if own.fault
    ]
    return Tally(len(found) - len(failures), failures, verb)
