"""``bigenhance.enhance``: a whole pipeline on an array."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from bigenhance._api.labelled import Picture, add_history, enhance_image
from bigenhance._config.load import load_pipeline


def enhance(
    data: Picture,
    pipeline: str | os.PathLike[str] | Mapping[str, Any],
    *,
    set: Sequence[str] = (),
) -> Picture:
    """Run a whole pipeline on an array, with one rounding at its end.

    Parameters
    ----------
    data : NumPy, dask, zarr or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``input.dims`` identify. Of a
        Dataset, the only image, its red, green and blue, or what ``input.variable`` names.
    pipeline : str, path or mapping
        A YAML file, the name of a shipped one, or a mapping with the same keys. Its paths, and
        the keys that are about files, are not used.
    set : list of str
        Changes to the pipeline, each as ``KEY=VALUE``.

    Returns
    -------
    array
        Of the same kind and shape, in ``output.dtype`` or else the input's. An xarray object gets
        a line in its ``history``. The result of a dask or zarr array is lazy, though
        ``input.region: auto`` looks at up to nine frames at once, and ``scope: shot`` and
        ``shots`` at all of them unless ``temporal.cuts`` is a list.

    Examples
    --------
    >>> import numpy as np, xarray as xr, bigenhance
    >>> faded = xr.DataArray(np.uint8([[100, 110], [120, 150]]), dims=("y", "x"))
    >>> result = bigenhance.enhance(faded, {"steps": ["color_balance"]})
    >>> result.values.tolist()
    [[0, 51], [102, 255]]
    >>> result.history.endswith("color_balance")
    True
    """
    asked = load_pipeline(pipeline, [set] if isinstance(set, str) else set)
    return add_history(enhance_image(data, asked), asked)
