"""``bigenhance.verify`` and ``bigenhance.replay``: checks of a finished output."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._errors import BatchError, BigenhanceError, printable
from bigenhance._outputs import verify as verifying
from bigenhance._outputs.finding import locate_output, names_many
from bigenhance._storage.faults import as_user_errors
from bigenhance._storage.storage import locate

if TYPE_CHECKING:
    from distributed import Client

    from bigenhance._views.folders import Tally

_MOST_SHOWN = 20  # lines in an error
_log = logging.getLogger("bigenhance")
_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Findings:
    """What a check found. The command prints the lines, and a function logs or raises them."""

    lines: list[str]
    failure: str | None  # if the check failed, in brief
    summary: dict[str, Any] | None = None  # of a batch's outputs

    @classmethod
    def of(cls, tally: "Tally", lines: Sequence[str] = ()) -> "Findings":
        if tally.failures:
            return cls([*lines, *tally.failure_lines], tally.line, tally.summary)
        return cls([*lines, tally.line], None, tally.summary)

    def log_or_raise(self) -> None:
        if self.failure:
            message = printable("\n  ".join([self.failure, *self.lines[:_MOST_SHOWN]]))
            raise BatchError(message, self.summary) if self.summary else BigenhanceError(message)
        _log.info("\n".join(self.lines))


def verify(
    path: _Path,
    *,
    config: _Path | Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    set: Sequence[str] = (),
    progress: bool = False,
) -> None:
    """Read all of an output and compare it with its record, as ``bigenhance verify`` does.

    Parameters
    ----------
    path : str or path
        An output of bigenhance, or a batch's folder, glob or template.
    config, client, set, progress
        Where large or many outputs are read, as for ``run``. ``set`` changes the config.

    Raises
    ------
    BigenhanceError
        If the output is not intact. The message names the missing or damaged parts.
    BatchError
        If any of a batch's outputs is not intact. Its ``summary`` lists the ``failures``.
    InputError
        If there is no such output, or it has no record.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> _ = bigenhance.run("equalize", np.uint8([[100, 110], [120, 150]]), "checked.png")
    >>> bigenhance.verify("checked.png")
    """
    with as_user_errors(), Cluster(load_config(config, set), client, progress) as cluster:
        verified(path, cluster).log_or_raise()


def verified(output: _Path, cluster: Cluster) -> Findings:
    if names_many(path := locate_output(str(output)), str(output)):
        from bigenhance._views.folders import verify_all  # which one output need not load

        return Findings.of(verify_all(str(output), cluster))
    faults, unchecked = verifying.verify(path, cluster)
    if faults:
        return Findings(faults, f"{path} is not sound: {len(faults):,} found missing or damaged")
    if unchecked:
        _log.warning(unchecked)
    return Findings([f"{path} is complete and undamaged"], None)


def replay(
    path: _Path,
    output: _Path,
    *,
    input: _Path | None = None,
    config: _Path | Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    set: Sequence[str] = (),
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Run again from an output's record and compare the pixels, as ``bigenhance replay`` does.

    Parameters
    ----------
    path : str or path
        An output of bigenhance, or its record as a ``.json`` file; or a batch's folder, glob
        or template.
    output : str or path
        The new result. For a batch, a folder or a template such as ``again/{name}``.
    input : str or path, optional
        The input, or a batch's folder of inputs, if it has moved.
    config, client, set, overwrite, progress
        As for ``run``. ``set`` changes the config.

    Returns
    -------
    dict
        The new output's provenance record. For a batch: the count ``passed``, and an empty list
        of ``failures``.

    Raises
    ------
    BigenhanceError
        If the pixels differ from the recorded ones. The new output is kept.
    BatchError
        After the rest of a batch is done, if some of it differs or cannot be replayed.
    InputError
        If the input or a named file is gone or has changed, or the run cannot be replayed.

    Examples
    --------
    >>> import numpy as np, tifffile, bigenhance
    >>> tifffile.imwrite("dull.tif", np.uint8([[100, 110], [120, 150]]))
    >>> first = bigenhance.run("equalize", "dull.tif", "first.tif")
    >>> second = bigenhance.replay("first.tif", "second.tif")
    >>> second["output"]["pixels_sha256"] == first["output"]["pixels_sha256"]
    True
    """
    with as_user_errors(), Cluster(load_config(config, set), client, progress) as cluster:
        findings, record = replayed(path, output, input, cluster, overwrite)
    findings.log_or_raise()
    return record


def replayed(
    path: _Path, output: _Path, input: _Path | None, cluster: Cluster, overwrite: bool
) -> tuple[Findings, dict[str, Any]]:
    from bigenhance._jobs import replay as replaying  # which ``verify`` need not load

    found, moved = locate_output(str(path)), locate(str(input)) if input else None
    if names_many(found, str(path)):
        from bigenhance._views.folders import replay_all

        tally = replay_all(str(path), str(output), moved, cluster, overwrite)
        return Findings.of(tally), tally.summary
    places = found, moved, locate(str(output))
    record, lines, same = replaying.replay(*places, cluster, cluster.scratch, overwrite)
    _log.info("wrote %s", record["output"]["location"])
    failure = None if same else f"{output} does not have the recorded pixels"
    return Findings(lines, failure), record
