"""``bigenhance.run``: a pipeline from file to file."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.cluster import Config
from bigenhance._config.load import load_config, load_pipeline
from bigenhance._config.overrides import split_overrides
from bigenhance._config.pipeline import Pipeline
from bigenhance._errors import InputError
from bigenhance._jobs.batch import run_batch
from bigenhance._jobs.job import Job
from bigenhance._jobs.members import Members, find_members
from bigenhance._storage.messages import as_user_errors

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("bigenhance")
_Path = str | os.PathLike[str]


def run(
    pipeline: _Path | Mapping[str, Any],
    input: _Path | None = None,
    output: _Path | None = None,
    *,
    config: _Path | Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    set: Sequence[str] = (),
    overwrite: bool = False,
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
    client
        A ``distributed.Client`` to run on, in place of the config's cluster. It is left open.
    set
        Changes to the pipeline or the config, each as ``KEY=VALUE``.
    overwrite
        Replace an earlier output of bigenhance. Nothing else is ever replaced.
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
    """
    with as_user_errors():
        asked, where, members = resolve(pipeline, input, output, config, set)
        with Cluster(where, client, progress) as cluster:
            if members.batch:
                return run_batch(asked, members, cluster, overwrite)
            job = Job.prepare(asked, *members.pairs[0], cluster.scratch)
            result, written = job.run(cluster, overwrite)
    _log.info("wrote %s" if written else "%s is up to date: nothing to do", job.output)
    return result


def resolve(
    pipeline: _Path | Mapping[str, Any],
    input: _Path | None,
    output: _Path | None,
    config: _Path | Mapping[str, Any] | None,
    overrides: Sequence[str],
) -> tuple[Pipeline, Config, Members]:
    changes = split_overrides([overrides] if isinstance(overrides, str) else overrides)
    asked, where = load_pipeline(pipeline, changes[0]), load_config(config, changes[1])
    source = asked.input.path if input is None else str(input)
    if not source:
        raise InputError("there is no input: give -i, or input.path in the pipeline")
    target = asked.output.path if output is None else str(output)
    return asked, where, find_members(source, target, asked.input.sequence)
