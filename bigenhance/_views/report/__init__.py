"""``bigenhance report``: one offline page that shows what a run did."""

import logging
from collections.abc import Sequence

from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._storage import storage
from bigenhance._storage.faults import as_user_errors
from bigenhance._views.report import batch, single
from bigenhance._views.report.outputs import Outputs, find_outputs
from bigenhance._views.report.page import Target, render

_log = logging.getLogger("bigenhance")


def write_report(
    finished: str,
    output: str,
    input: str | None = None,
    config: str | None = None,
    set: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write the page ``output`` about ``finished``, an output or those of a batch.

    ``input`` is where the input is now, or for a batch the inputs' folder. Damage to the output or
    the input is no error: the page tells of it.
    """
    with as_user_errors():
        target = Target(storage.locate(output), overwrite)
        target.check()
        where, moved = load_config(config, set), storage.locate(input) if input else None
        found = find_outputs(finished)
        with Cluster(where, shown=True) as cluster:
            if isinstance(found, Outputs):
                page = render("batch.html", batch.contents(found, moved, cluster))
            else:
                page = render("single.html", single.contents(found, moved, cluster, target))
        target.write(page)
    _log.info("wrote %s", target.path)
