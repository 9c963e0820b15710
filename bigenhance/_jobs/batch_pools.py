"""Which pool each member of a batch takes: one that the outputs have recorded, or a new one."""

import logging
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from bigenhance._config.hashing import digest_of_json, pipeline_hash, pixel_keys
from bigenhance._config.pipeline import Pipeline
from bigenhance._engine.planning.frame_groups import sample
from bigenhance._errors import BigenhanceError, InputError
from bigenhance._formats.record import read_record
from bigenhance._jobs import pooling
from bigenhance._jobs.collection import Collection, in_groups
from bigenhance._jobs.judging import GROUP, RECORD_COST, Folders
from bigenhance._jobs.pooling import Sampled, as_pooled, pooling_steps, pools_over_batch
from bigenhance._jobs.request import NOTHING_FIXED, FixedStatistics
from bigenhance._outputs import pools
from bigenhance._outputs.differences import Comparison
from bigenhance._outputs.existing import Overwrite
from bigenhance._outputs.ownership import sound_record
from bigenhance._outputs.record import Record, recorded_pipeline
from bigenhance._storage.faults import retried
from bigenhance._storage.versions import Versions
from bigenhance.steps._registry import packages

# Whether recorded values serve: if they are of the same images, never, or as by --keep-pool.
Reuse = Literal["same", "never", "always"]
_POOLING_COST = 2**24  # the least that pooling an image costs, as bytes read in the same time
_log = logging.getLogger("bigenhance")


class _Taken(NamedTuple):
    """What an output took from a pool."""

    output: Path
    pool: pools.Identity
    digests: dict[str, str]


class BatchPools:
    """Members share a pool if their steps that pool have the same keys."""

    def __init__(self, collection: Collection, reuse: Reuse) -> None:
        self._collection, self._reuse = collection, reuse
        pooled = [pipeline for pipeline in collection.distinct if pools_over_batch(pipeline)]
        self._keys = {id(pipeline): _steps_digest(pipeline) for pipeline in pooled}
        self._examples = {self._keys[id(pipeline)]: pipeline for pipeline in pooled}
        self._identities: dict[str, pools.Identity] = {}
        self._holders: dict[str, dict[str, Path]] = {}  # an output that has each value
        self._fixed: dict[str, FixedStatistics] = {}
        self._images: list[Sampled] = []
        if reuse == "always":
            self._keep()
        elif pooled:
            self._survey()
        self.versions: dict[Path, Versions] = {one.source: one.versions for one in self._images}

    def identity(self, pipeline: Pipeline) -> pools.Identity:
        key = self._keys.get(id(pipeline))
        return self._identities[key] if key else pools.NONE

    def fixed(self, pipeline: Pipeline) -> FixedStatistics:
        """The values for a member's job. Images are pooled only if no output has the values."""
        if not (key := self._keys.get(id(pipeline))):
            return NOTHING_FIXED
        if key not in self._fixed:
            identity, holders = self._identities[key], self._holders[key]
            is_recorded = identity.values is not None and identity.values.keys() <= holders.keys()
            values = _values(holders, identity) if is_recorded else self._pool(pipeline)
            digests = pools.digests({name: pools.encoded(own) for name, own in values.items()})
            pool = asdict(replace(identity, values=digests))
            self._fixed[key] = FixedStatistics(values, pool=pool)
        return self._fixed[key]

    def _pool(self, pipeline: Pipeline) -> dict[str, Any]:
        _log.info("pooling statistics over the batch")
        collection, size = self._collection, sum(one.size + _POOLING_COST for one in self._images)
        host, scratch = collection.reading("pool", 0, size), None
        if collection.is_run:
            needs, scratch = collection.requirements("pool", 0), collection.cluster.scratch
            host = collection.cluster.session(needs)
        with host as session:
            run = session.runner
            self._images = pooling.with_contents(self._images, pooling.is_unfetched, run)
            pool = pooling.pool_images(pooling_steps(pipeline), self._images, run, scratch)
        return pool.values

    def _survey(self) -> None:
        """Identify the pools by the sampled images' digests, which their records may have."""
        collection = self._collection
        chosen = sample(range(len(collection.pipelines)), "batch")
        folders = Folders([collection.members.pairs[n] for n in chosen], uuid.uuid4())

        def look(index: int) -> tuple[Sampled, _Taken | None]:
            source, target = collection.members.pairs[index]
            image = Sampled.of(source, collection.pipelines[index], folders, len(chosen))
            if not (record := sound_record(target, folders.occupants(target))):
                return image, None
            read = folders.read(source, (used := record["input"])["parts"])
            if read and read.fingerprint == used["fingerprint"]:
                image = replace(image, digest=used["sha256"])
            return image, _taken(target, record)

        found = folders.map(lambda index: retried(partial(look, index)), chosen)
        self._images = [image for image, _ in found]
        taken = [own for _, own in found if own and self._reuse != "never"]
        if taken or collection.is_run:  # a first plan has nothing to compare digests with
            size = sum(image.size for image in self._images if _has_no_digest(image))
            with collection.reading("pool", 0, size) as session:
                self._images = pooling.with_contents(self._images, _has_no_digest, session.runner)
        for key, pipeline in self._examples.items():
            new = pools.Identity(None, key, self._sources_digest(pipeline))
            pool = next((own.pool for own in taken if own.pool.sources == new.sources), new)
            values = (pool.values or {}).items()
            self._identities[key] = pool
            self._holders[key] = {
                name: own.output for own in taken for name, _ in own.digests.items() & values
            }

    def _sources_digest(self, pipeline: Pipeline) -> str:
        steps = pooling_steps(pipeline)
        distinct = {id(image.pipeline): image.pipeline for image in self._images}
        hashes = {key: pipeline_hash(as_pooled(own, steps)) for key, own in distinct.items()}
        images = [(image.digest, hashes[id(image.pipeline)]) for image in self._images]
        return digest_of_json([images, _code(pipeline, range(max(steps) + 1))])

    def _keep(self) -> None:
        if not self._examples:
            raise InputError("--keep-pool has nothing to keep, since no step has 'scope: all'")
        pairs, token = self._collection.members.pairs, uuid.uuid4()
        found: dict[str | None, list[_Taken]] = defaultdict(list)

        def task(group: Sequence[tuple[Path, Path]]) -> Callable[[], list[_Taken | None]]:
            return partial(_taken_by, group, token)

        with self._collection.reading("pools", len(pairs), RECORD_COST * len(pairs)) as session:
            for _, taken in in_groups(session, "pools", pairs, GROUP, task):
                if isinstance(taken, Exception):
                    raise taken
                if taken:
                    found[taken.pool.steps].append(taken)
        for key, pipeline in self._examples.items():
            if not found[key]:
                raise _nothing_kept(pipeline, any(found.values()))
            self._identities[key], self._holders[key] = _agreed(key, found[key])


def kept_pool(alone: Collection, keep_pool: bool) -> FixedStatistics:
    """For one input, which has a pool only if it keeps the one that its output has recorded."""
    return BatchPools(alone, "always").fixed(alone.pipeline) if keep_pool else NOTHING_FIXED


def reuse_of(overwrite: Overwrite, keep_pool: bool) -> Reuse:
    return "always" if keep_pool else "never" if overwrite is True else "same"


def _has_no_digest(image: Sampled) -> bool:
    return image.digest is None


def _steps_digest(pipeline: Pipeline) -> str:
    steps = pooling_steps(pipeline)
    keys = pixel_keys(as_pooled(pipeline, steps))["steps"]
    return digest_of_json([[(n, keys[n]) for n in steps], _code(pipeline, steps)])


def _code(pipeline: Pipeline, positions: Iterable[int]) -> list[Any]:
    """What tells these steps' code from another version's."""
    steps, scripted = (pipeline.steps[n] for n in positions), pipeline.script_steps
    return [(step.revision, packages([step.name]), scripted.get(step.name)) for step in steps]


def _taken(output: Path, record: Record) -> _Taken:
    return _Taken(output, pools.Identity.of(record), pools.digests(pools.recorded(record)))


def _taken_by(pairs: Sequence[tuple[Path, Path]], token: uuid.UUID) -> list[_Taken | None]:
    """What each of these outputs took, or None if that is nothing, or the same as another."""
    folders, earlier = Folders(pairs, token), dict[str, str | None]()

    def look(output: Path) -> _Taken | None:
        record = retried(lambda: sound_record(output, folders.occupants(output)))
        if not (record and (taken := _taken(output, record)).digests):
            return None
        if taken.pool.steps:
            return taken
        if (key := f"{record['pipeline_hash']} {record.get('revisions')}") not in earlier:
            earlier[key] = _recorded_steps(record)
        return taken._replace(pool=pools.Identity(None, earlier[key]))

    found = folders.map(look, [target for _, target in pairs])
    examples = {(own.pool.steps, *own.digests.items()): own.output for own in found if own}
    return [own if own and own.output in examples.values() else None for own in found]


def _recorded_steps(record: Record) -> str | None:
    """``_steps_digest`` for a record that has none, if its steps are still what they were."""
    with suppress(InputError):
        pipeline = recorded_pipeline(record)
        if pools_over_batch(pipeline) and not Comparison(pipeline).of_code(record):
            return _steps_digest(pipeline)
    return None


def _nothing_kept(pipeline: Pipeline, has_others: bool) -> InputError:
    names = " and ".join(step.name for step in pooling_steps(pipeline).values())
    cause = "no output has recorded a pool"
    if has_others:
        cause = f"the recorded pools are of other keys, or another version, of {names}"
    return InputError(f"--keep-pool has nothing to keep: {cause}. Run without it, to pool anew")


def _agreed(key: str, found: list[_Taken]) -> tuple[pools.Identity, dict[str, Path]]:
    digests: dict[str, str] = {}
    holders: dict[str, Path] = {}
    for taken in sorted(found, key=lambda taken: str(taken.output)):
        for name, digest in taken.digests.items():
            other = holders.setdefault(name, taken.output)
            if digests.setdefault(name, digest) != digest:
                raise InputError(
                    f"--keep-pool needs one pool, but {other} and {taken.output} have recorded "
                    "different ones. Move away the outputs of the pool that is not to be kept, "
                    "or run with --update alone, to pool anew"
                )
    return pools.Identity(digests, key), holders


def _values(holders: dict[str, Path], pool: pools.Identity) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for output in dict.fromkeys(holders.values()):
        record = retried(partial(read_record, output))
        values = pools.recorded(record or {})
        found |= {name: values[name] for name in values if holders.get(name) == output}
    if pools.digests(found) != pool.values:
        raise BigenhanceError("the outputs changed during the run; run the same command again")
    return {name: pools.decoded(value) for name, value in found.items()}
