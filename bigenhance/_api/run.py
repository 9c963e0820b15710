"""``bigenhance.run``: a pipeline from file to file."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._config.load import load_config, load_pipeline
from bigenhance._config.overrides import split_overrides
from bigenhance._config.pipeline import Pipeline
from bigenhance._errors import InputError
from bigenhance._jobs.batch import run_batch
from bigenhance._jobs.batch_pools import kept_pool
from bigenhance._jobs.collection import Collection
from bigenhance._jobs.job import Job
from bigenhance._jobs.members import Members, find_members
from bigenhance._outputs.existing import Overwrite
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors

if TYPE_CHECKING:
    from distributed import Client

    from bigenhance._api.labelled import AnyArray

_log = logging.getLogger("bigenhance")
_Path = str | os.PathLike[str]


def run(
    pipeline: _Path | Mapping[str, Any],
    input: "_Path | AnyArray | None" = None,
    output: _Path | None = None,
    *,
    config: _Path | Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    set: Sequence[str] = (),
    overwrite: bool = False,
    update: bool = False,
    keep_pool: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Run a pipeline on a dask cluster, as ``bigenhance run`` does. It resumes unfinished work.

    Parameters
    ----------
    pipeline, config
        A YAML file, the name of a shipped one, or a mapping with the same keys. With no config,
        a cluster is started on this machine.
    input, output
        In place of the pipeline's ``input.path`` and ``output.path``. For a batch, the input is a
        folder, a glob or a CSV list, and the output a template such as ``out/{stem}.zarr``.
        The input may also be an array or a Dataset, as for ``enhance``. It is copied for the
        workers, unless it is an unchanged array or variable of a zarr store.
    client
        A ``distributed.Client`` to run on, in place of the config's cluster. It is left open.
    set
        Changes to the pipeline or the config, each as ``KEY=VALUE``.
    overwrite
        Replace an earlier output of bigenhance. Nothing else is ever replaced.
    update
        Replace an earlier output only if it is stale: if its input, a key, a second file, its
        pool or a step has changed. Nothing that is up to date is touched.
    keep_pool
        For steps with ``scope: all``, take the values that a batch's outputs have recorded, and
        do not pool the images that it has now.
    progress
        Show progress on stderr.

    Returns
    -------
    dict
        The output's provenance record. For a batch: the counts ``written`` and ``up_to_date``,
        and an empty list of ``failures``.

    Raises
    ------
    InputError
        For a bad argument, pipeline, config or input.
    BatchError
        After the rest of a batch is done, if some of it failed.
    BigenhanceError
        When the run fails for another reason.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> record = bigenhance.run("equalize", np.uint8([[100, 110], [120, 150]]), "even.png")
    >>> record["output"]["format"], record["output"]["shape"]
    ('PNG', [2, 2])
    """
    with as_user_errors(), ExitStack() as stack:
        replaces = what_to_replace(overwrite, update)
        asked, where = load_settings(pipeline, config, set)
        cluster = Cluster(where, client, progress)
        is_copy = False
        if not is_path(input):
            from bigenhance._api.array_input import stored
            from bigenhance._api.stored_arrays import find_stored

            if not (target := _output(asked, output)):
                raise InputError("there is no output: give one, or output.path in the pipeline")
            place = storage.locate(target)
            if found := find_stored(input, asked.input, place, bool(replaces)):
                input, asked = found.path, asked.model_copy(update={"input": found.keys})
            else:
                copy = stored(input, asked.input, place, cluster.scratch, client)
                input, is_copy = stack.enter_context(copy), True
        members = _members(asked, input, output)
        stack.enter_context(cluster)
        collection = Collection.of(asked, members, cluster, is_run=True)
        if members.batch:
            return run_batch(collection, replaces, keep_pool)
        fixed = kept_pool(collection, keep_pool)
        job = Job.prepare(asked, *members.pairs[0], cluster.scratch, is_copy, fixed)
        result, written = job.run(cluster, replaces)
    _log.info("wrote %s" if written else "%s is up to date: nothing to do", job.output)
    return result


def what_to_replace(overwrite: bool, update: bool) -> Overwrite:
    if overwrite and update:
        raise InputError(
            "--overwrite makes every output again, and --update only the stale; give one of them"
        )
    return "stale" if update else bool(overwrite)


def resolve(
    pipeline: _Path | Mapping[str, Any],
    input: _Path | None,
    output: _Path | None,
    config: _Path | Mapping[str, Any] | None,
    overrides: Sequence[str],
) -> tuple[Pipeline, Config, Members]:
    asked, where = load_settings(pipeline, config, overrides)
    return asked, where, _members(asked, input, output)


def is_path(input: Any) -> bool:
    """Whether the input is not an array. A remote UPath has a protocol, but is no ``PathLike``."""
    return input is None or isinstance(input, str | os.PathLike) or hasattr(type(input), "protocol")


def load_settings(pipeline: Any, config: Any, overrides: Sequence[str]) -> tuple[Pipeline, Config]:
    changes = split_overrides([overrides] if isinstance(overrides, str) else overrides)
    return load_pipeline(pipeline, changes[0]), load_config(config, changes[1])


def _members(asked: Pipeline, input: Any, output: _Path | None) -> Members:
    source = asked.input.path if input is None else str(input)
    if not source:
        raise InputError("there is no input: give -i, or input.path in the pipeline")
    return find_members(source, _output(asked, output), asked.input.sequence)


def _output(asked: Pipeline, output: _Path | None) -> str | None:
    return asked.output.path if output is None else str(output)
