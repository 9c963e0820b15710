"""``bigenhance report``: one offline page that shows what a run did."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors
from bigenhance._views.report import batch, single
from bigenhance._views.report.outputs import Outputs, find_outputs
from bigenhance._views.report.page import Target, render

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger("bigenhance")
_Path = str | os.PathLike[str]


def report(
    path: _Path,
    output: _Path = "report.html",
    *,
    input: _Path | None = None,
    config: _Path | Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    set: Sequence[str] = (),
    overwrite: bool = False,
    progress: bool = False,
) -> Path:
    """Write one offline page that shows what a run did, as ``bigenhance report`` does.

    Damage to the output or the input is no error: the page tells of it.

    Parameters
    ----------
    path : str or path
        An output of bigenhance, or a batch's folder, glob or template.
    output : str or path
        The HTML file to write.
    input : str or path, optional
        The input, or a batch's folder of inputs, if it has moved.
    config, client, set, progress
        Where large images are read, as for ``run``. ``set`` changes the config.
    overwrite : bool
        Replace an earlier report even if it was edited. No other file is ever replaced.

    Returns
    -------
    pathlib.Path
        The page.

    Examples
    --------
    >>> import numpy as np, tifffile, bigenhance
    >>> tifffile.imwrite("flat.tif", np.uint8([[100, 110], [120, 150]]))
    >>> _ = bigenhance.run("equalize", "flat.tif", "spread.tif")
    >>> bigenhance.report("spread.tif", "spread.html").name
    'spread.html'
    """
    with as_user_errors():
        target = Target(storage.locate(str(output)), overwrite)
        target.check()
        where, moved = load_config(config, set), storage.locate(str(input)) if input else None
        found = find_outputs(str(path))
        with Cluster(where, client, progress) as cluster:
            if isinstance(found, Outputs):
                page = render("batch.html", batch.contents(found, moved, cluster))
            else:
                page = render("single.html", single.contents(found, moved, cluster, target))
        target.write(page)
    _log.info("wrote %s", target.path)
    return target.path
