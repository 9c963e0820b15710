"""``bigenhance.verify`` and ``bigenhance.replay``: checks of a finished output."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._errors import BigenhanceError, printable
from bigenhance._outputs import verify as verifying
from bigenhance._outputs.finding import locate_output
from bigenhance._storage.faults import as_user_errors
from bigenhance._storage.storage import locate

if TYPE_CHECKING:
    from distributed import Client

_MOST_SHOWN = 20  # lines in an error
_log = logging.getLogger("bigenhance")
_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Findings:
    """What a check found. The command prints the lines, and a function logs or raises them."""

    lines: list[str]
    failure: str | None  # if the check failed, in brief

    def log_or_raise(self) -> None:
        if self.failure:
            message = "\n  ".join([self.failure, *self.lines[:_MOST_SHOWN]])
            raise BigenhanceError(printable(message))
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
        An output of bigenhance.
    config, client, set, progress
        Where a large output is read, as for ``run``. ``set`` changes the config.

    Raises
    ------
    BigenhanceError
        If the output is not intact. The message names the missing or damaged parts.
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
    path = locate_output(str(output))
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
        An output of bigenhance, or its record as a ``.json`` file.
    output : str or path
        The new result.
    input : str or path, optional
        The input, if it has moved.
    config, client, set, overwrite, progress
        As for ``run``. ``set`` changes the config.

    Returns
    -------
    dict
        The new output's provenance record.

    Raises
    ------
    BigenhanceError
        If the pixels differ from the recorded ones. The new output is kept.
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

    places = locate_output(str(path)), locate(str(input)) if input else None, locate(str(output))
    record, lines, same = replaying.replay(*places, cluster, overwrite)
    failure = None if same else f"{output} does not have the recorded pixels"
    return Findings(lines, failure), record
