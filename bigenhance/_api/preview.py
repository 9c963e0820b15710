"""``bigenhance.preview``: a before and after that a notebook displays."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from PIL import Image

from bigenhance._api.labelled import unwrap
from bigenhance._api.run import is_path
from bigenhance._storage.faults import as_user_errors
from bigenhance._views.preview.command import Preview

if TYPE_CHECKING:
    from distributed import Client

    from bigenhance._api.labelled import AnyArray

_Path = str | os.PathLike[str]


def preview(
    pipeline: _Path | Mapping[str, Any],
    input: "_Path | AnyArray | None" = None,
    *,
    crop: Sequence[int] | None = None,
    sweep: Sequence[str] = (),
    frame: int | None = None,
    config: _Path | Mapping[str, Any] | None = None,
    client: "Client | None" = None,
    set: Sequence[str] = (),
) -> Image.Image:
    """Draw the input beside its result, as ``bigenhance preview`` does, and write nothing.

    Parameters
    ----------
    pipeline, input, config, client, set
        As for ``run``. A cluster is used only with ``crop``.
    crop : (top, left, bottom, right)
        Show the run's own pixels in this window, one to one. That takes a full solve. Without it,
        a large image is previewed from a reduced copy.
    sweep : list of str
        One or two of ``KEY=A,B,C``, to show a result for each value.
    frame : int
        Which image of a reel or a batch, from 0.

    Returns
    -------
    PIL.Image.Image
        A notebook displays it. Its ``info["panels"]`` has each picture's label and box.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> ramp = np.uint8(np.add.outer(range(60), range(80)))
    >>> sheet = bigenhance.preview("ace", ramp, sweep=["ace.alpha=3,8"])
    >>> [panel["label"] for panel in sheet.info["panels"]]
    ['before', 'ace.alpha=3', 'ace.alpha=8']
    """
    with as_user_errors():
        changes, sweeps = ([own] if isinstance(own, str) else own for own in (set, sweep))
        asked = Preview.of(pipeline, config, changes, sweeps, frame, crop)
        if is_path(input):
            chosen = asked.of_path(None if input is None else str(input))
        else:
            chosen = asked.of_sources(lambda keys: (unwrap(input, keys)[0], None))
        sheet, facts = asked.draw(chosen, client)
    sheet.info.update(facts.items())
    return sheet
