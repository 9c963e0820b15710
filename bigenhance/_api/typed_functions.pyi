# Written by `make reference`, from the steps' declared keys.
# ruff: noqa: F401

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal

from bigenhance._api.labelled import Picture

def ace(
    image: Picture,
    *,
    alpha: float = 5.0,
    weight: Literal["inverse_distance", "uniform", "gaussian"] = "inverse_distance",
    sigma: float | str | None = None,
    method: Literal["grid", "levels", "polynomial"] = "grid",
    levels: int | None = None,
    cells: int | None = None,
    degree: int = 9,
    normalize: Literal["stretch", "gray_world"] = "stretch",
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Automatic Color Enhancement (Getreuer 2012): local contrast and a neutral colour balance.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    alpha : a number from 1 up, default 5.0
        The slope. Higher is stronger; the limit is a local histogram equalisation.
    weight : 'inverse_distance', 'uniform' or 'gaussian', default 'inverse_distance'
        How a pixel's influence falls with distance.
    sigma : a number above 0 or a percentage, default None
        The Gaussian weight's deviation: pixels, or a share of the short side such as `5%`.
    method : 'grid', 'levels' or 'polynomial', default 'grid'
        `grid` is the fastest and the most accurate. The others are the paper's sections 5 and 4.
    levels : a whole number from 2 to 65536, default None
        Intensity levels: 8 for `levels`. `grid` picks its own, and takes this as the least.
    cells : a whole number from 1 up, default None
        The least number of grid cells on the short side. `grid` picks its own.
    degree : a whole number from 1 to 15, default 9
        The odd degree of `polynomial`.
    normalize : 'stretch' or 'gray_world', default 'stretch'
        `stretch` fills the range (eq. 4); `gray_world` puts a response of zero at mid-grey.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> backlit = np.uint8([[10, 20], [30, 250]])
    >>> bigenhance.ace(backlit, weight="uniform").tolist()
    [[0, 33], [65, 255]]
    """

def screened_poisson(
    image: Picture,
    *,
    lambda_: float | None = None,
    scale: float | str | None = None,
    saturation: float | Sequence[float] = 0.1,
    normalize: Literal["balance", "paper"] = "balance",
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Screened Poisson equation (Morel et al. 2014): evens out the light and keeps the detail.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    lambda_ : a number from 0 to 1000, default None
        The strength, per square pixel: 1e-4 unless `scale` is given. 0 only balances.
    scale : a number above 0 or a percentage, default None
        In place of `lambda`: the size from which shading is removed. `lambda` is 1 / scale^2.
    saturation : a number from 0 up and below 50 or a list of 2 items, each a number from 0 up and below 100, default 0.1
        The percentage clipped on each side by the balances before and after, or `[dark, light]`.
    normalize : 'balance' or 'paper', default 'balance'
        `paper`, for documents, replaces both balances: the paper becomes white and the ink black.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> page = np.tile(np.linspace(0.2, 0.9, 400), (9, 1))  # lit from the right
    >>> page[:, [100, 300]] -= 0.2  # two strokes of ink
    >>> even = bigenhance.screened_poisson(page, scale=5, saturation=0)
    >>> even[4, [100, 150, 250, 300]].round(1).tolist()
    [0.0, 0.9, 0.9, 0.0]
    """

def retinex(
    image: Picture,
    *,
    model: Literal["land", "horn", "blake"] = "land",
    lower: float = 3.0,
    upper: float | None = 20.0,
    channel_std: float | None = 40.0,
    log: bool = False,
    normalize: Literal["stretch", "moments"] = "stretch",
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Retinex by a Poisson equation (Morel et al. 2009): rebuilds the image from its edges.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    model : 'land', 'horn' or 'blake', default 'land'
        What is thresholded: each difference, the Laplacian, or the gradient's norm.
    lower : a number from 0 up, default 3.0
        Differences up to this, on a scale of 0 to 255 at any bit depth, are dropped as shading.
    upper : a number above 0, default 20.0
        Differences are capped at this. `null` is the original Retinex, and the default of `horn`.
    channel_std : a number above 0, default 40.0
        Thresholds apply as if each channel had this standard deviation. `null` turns that off.
    log : true or false, default False
        Take differences of logarithms, for linear data.
    normalize : 'stretch' or 'moments', default 'stretch'
        `stretch` fills the range; `moments` restores the input's mean and deviation, and clips.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> row = np.uint8([[50, 51, 52, 120, 121, 122]])  # an edge, and shading on each side
    >>> bigenhance.retinex(row, channel_std=None).tolist()
    [[0, 0, 0, 255, 255, 255]]
    """

def msrcr(
    image: Picture,
    *,
    small: float | str = 15.0,
    medium: float | str = 80.0,
    large: float | str = 250.0,
    saturation: float | Sequence[float] = 1.0,
    mode: Literal["channels", "intensity"] = "channels",
    max_factor: float | None = None,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Multiscale Retinex (Jobson et al. 1997): lifts shadows by comparing with three blurs.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    small : a number above 0 or a percentage, default 15.0
        The deviation of the finest blur: pixels, or a share of the short side such as `1%`.
    medium : a number above 0 or a percentage, default 80.0
        The deviation of the middle blur.
    large : a number above 0 or a percentage, default 250.0
        The deviation of the widest blur.
    saturation : a number from 0 up and below 50 or a list of 2 items, each a number from 0 up and below 100, default 1.0
        The percentage of the response to clip on each side, or `[dark, light]`.
    mode : 'channels' or 'intensity', default 'channels'
        `channels` treats each alone and restores colour. `intensity` keeps hues.
    max_factor : a number from 1 up, default None
        The most that `intensity` may multiply a pixel by. The authors' program has 3.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> page = np.tile(np.uint8([[20, 30], [30, 20]]), (30, 30))
    >>> page[:, 30:] *= 8  # the left half lies in shadow
    >>> result = bigenhance.msrcr(page, small=1, medium=2, large=3)
    >>> page[30, [10, 11, 50, 51]].tolist()
    [20, 30, 160, 240]
    >>> result[30, [10, 11, 50, 51]].tolist()
    [152, 220, 151, 221]
    """

def hue_contrast(
    image: Picture,
    *,
    contrast: float = 2.0,
    scale: float | str = "5%",
    fidelity: float = 0.1,
    hue_coupling: float = 10.0,
    offset_penalty: float = 1.0,
    denoise: float | None = None,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Hue-preserving contrast (Pierre et al. 2016): more local contrast, with the colours kept.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    contrast : a number from 1 to 100, default 2.0
        The target, c: the result's contrast over the input's. Detail grows by about its root.
    scale : a number above 0 or a percentage, default '5%'
        The deviation of the Gaussian within which contrast is measured. Broader shading is kept.
    fidelity : a number from 0 to 1e+06, default 0.1
        How much staying near the input counts against reaching the target (the paper's beta).
    hue_coupling : a number from 0.1 to 10000, default 10.0
        The cost of scaling a pixel's channels differently (mu). Lower lets hues give way.
    offset_penalty : a number from 0.1 to 10000, default 1.0
        The cost of adding grey, d (lambda). Lower lets full colours brighten by turning paler.
    denoise : a number from 0 to 4, default None
        Total variation, relative to the measured noise. Unless given, 1 for colour, 0 for grey.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> stripes = np.tile([0.48, 0.52], (40, 20))
    >>> result = bigenhance.hue_contrast(stripes, contrast=4)
    >>> result[20, 20:22].round(2).tolist()
    [0.46, 0.54]
    """

def color_balance(
    image: Picture,
    *,
    saturation: float | Sequence[float] = 0.1,
    mode: Literal["channels", "intensity"] = "channels",
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Simplest colour balance (Limare et al. 2011): clip the tails, and stretch what is left.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    saturation : a number from 0 up and below 50 or a list of 2 items, each a number from 0 up and below 100, default 0.1
        The percentage of samples to clip on each side, or `[dark, light]`.
    mode : 'channels' or 'intensity', default 'channels'
        `channels` stretches each alone. `intensity` stretches their mean, and keeps hues.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> bigenhance.color_balance(np.uint8([[100, 110], [120, 150]])).tolist()
    [[0, 51], [102, 255]]
    """

def equalize(
    image: Picture,
    *,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Histogram equalisation: each sample becomes the share of samples that are no brighter.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> bigenhance.equalize(np.float32([[0.1, 0.2], [0.3, 0.9]])).tolist()
    [[0.25, 0.5], [0.75, 1.0]]
    """

def transfer(
    image: Picture,
    *,
    from_: Literal["linear", "srgb", "cineon"] = "linear",
    to: Literal["linear", "srgb", "cineon"] = "linear",
    invert: bool = False,
    black: float = 95.0,
    white: float = 685.0,
    gamma: float = 0.6,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Converts between Cineon log, linear light and sRGB, and inverts negatives.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    from_ : 'linear', 'srgb' or 'cineon', default 'linear'
        What the samples are. A file's own gamma and transfer fields are never consulted.
    to : 'linear', 'srgb' or 'cineon', default 'linear'
        What they become. `linear` keeps light above white, past 1, for float outputs.
    invert : true or false, default False
        First take 1 less each sample, which turns a negative into a positive.
    black : a number from 0 to 1023, default 95.0
        The 10-bit Cineon code of black.
    white : a number from 0 to 1023, default 685.0
        The 10-bit Cineon code of white. Raise it to keep more of the highlights.
    gamma : a number from 0.1 to 10, default 0.6
        The negative's gamma, for Cineon.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> light = np.float64([[0, 0.18, 1]])
    >>> bigenhance.transfer(light, to="srgb").round(2).tolist()
    [[0.0, 0.46, 1.0]]
    """

def unfade(
    image: Picture,
    *,
    neutral: Sequence[float] | None = None,
    base: Sequence[float] | None = None,
    negative: bool = False,
    reference: str | PathLike[str] | Mapping[str, Any] | None = None,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Undoes dye fading and stain, in density. It also makes positives of colour negatives.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    neutral : a list, default None
        Something grey: its `[top, left, bottom, right]`, or each channel's value from 0 to 1.
    base : a list, default None
        Clear film, such as the gap between frames, given in the same way. It shows the stain.
    negative : true or false, default False
        Whether the scan is a negative, which is then inverted and loses its orange mask.
    reference : a path, or the keys 'file', 'sha256', 'frame', default None
        What one frame should look like, at any size. It sets the grade of that frame's stock.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> greys = np.linspace(0, 1, 101)[:, None, None] * np.ones((1, 9, 3))
    >>> pink = greys * [0.6, 0.85, 0.7] + [0.35, 0.05, 0.15]
    >>> pink[50, 0].round(1).tolist(), bigenhance.unfade(pink)[50, 0].round(1).tolist()
    ([0.6, 0.5, 0.5], [0.4, 0.4, 0.4])
    """

def deflicker(
    image: Picture,
    *,
    window: int = 25,
    local: bool = False,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Removes flicker in exposure, and leaves the grade, fades and moving things alone.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    window : a whole number from 3 to 1001, default 25
        Frames. Changes that last longer than about half of this are kept as meant.
    local : true or false, default False
        Also remove flicker that varies across the frame. Follows motion, and allows two stops.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> frames = np.full((20, 9, 9), 100, np.uint8)
    >>> frames[10] = 110
    >>> bigenhance.deflicker(frames, dims=["t", "y", "x"])[8:13, 0, 0].tolist()
    [100, 100, 100, 100, 100]
    """

def grade(
    image: Picture,
    *,
    slope: float | Sequence[float] = 1.0,
    offset: float | Sequence[float] = 0.0,
    power: float | Sequence[float] = 1.0,
    saturation: float = 1.0,
    lights: float | Sequence[float] = 0.0,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Trims the colour by hand, with an ASC CDL and printer lights.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    slope : a number from 0 to 1000 or a list of 3 items, each a number from 0 to 1000, default 1.0
        Multiplies the values. Any key but `saturation` may list red, green and blue.
    offset : a number from -1000 to 1000 or a list of 3 items, each a number from -1000 to 1000, default 0.0
        Is then added, on a scale from 0 for black to 1 for white.
    power : a number above 0 and up to 1000 or a list of 3 items, each a number above 0 and up to 1000, default 1.0
        The exponent that follows. Above 1 darkens the middle tones.
    saturation : a number from 0 to 1000, default 1.0
        Comes last. 0 gives grey.
    lights : a number from -50 to 50 or a list of 3 items, each a number from -50 to 50, default 0.0
        Printer lights, which come first. Each brightens by 0.025 in density, so 12 are a stop.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> grey = np.full((1, 1, 3), 100, np.uint8)
    >>> bigenhance.grade(grey, slope=[1.1, 1, 1], lights=[0, 0, -4]).tolist()
    [[[110, 100, 90]]]
    """

def lut(
    image: Picture,
    *,
    file: str,
    sha256: str | None = None,
    id: str | None = None,
    interpolation: Literal["tetrahedral", "linear"] = "tetrahedral",
    clamp: bool = True,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Applies a `.cube`, a CDL, or any other LUT that OpenColorIO reads.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    file : text
        The file, relative to the pipeline's file. Every worker must see it.
    sha256 : text, default None
        The file's digest, which is taken when the pipeline is read. If given, it must match.
    id : text, default None
        Which correction to take from a `.ccc` or `.cdl`. It is needed if there are several.
    interpolation : 'tetrahedral' or 'linear', default 'tetrahedral'
        Between the points of a 3D table.
    clamp : true or false, default True
        Whether a CDL clamps to 0..1, as ASC CDL 1.2 says. Turn it off for scene-linear floats.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance, pathlib
    >>> _ = pathlib.Path("invert.cube").write_text("LUT_1D_SIZE 2\n1 1 1\n0 0 0\n")
    >>> bigenhance.lut(np.uint8([[[0, 55, 255]]]), file="invert.cube").tolist()
    [[[255, 200, 0]]]
    """

def flatten(
    image: Picture,
    *,
    field: str | PathLike[str] | Mapping[str, Any] | None = None,
    paper: Literal["keep", "white"] = "keep",
    linear: bool = False,
    scope: Literal["image", "shot", "all"] = "image",
    strength: float = 1.0,
    max_gain: float | None = None,
    keep_hue: bool = False,
    keep_mean: bool = False,
    as_megapixels: float | None = None,
    dims: Sequence[str] | None = None,
    range: Sequence[float] | None = None,
    nodata: float | None = None,
    alpha_channel: bool | None = None,
    tile: int = 2048,
) -> Picture:
    r"""Divides out uneven light, and keeps plates, washes, faint ink and a black bed.

    Parameters
    ----------
    image : NumPy, dask or xarray array, or xarray Dataset
        ``(y, x)``, ``(y, x, c)``, or any axes that their names or ``dims`` identify. Integers span
        their type; floats inside 0..1 are taken as they are. It is never changed.
    field : a path, or the keys 'file', 'sha256', default None
        A capture of a white sheet under the same light, at any size. Otherwise the paper serves.
    paper : 'keep' or 'white', default 'keep'
        Whether the paper keeps its tone, or one more gain for each channel makes it white.
    linear : true or false, default False
        Whether samples are proportional to light, as a microscope's are, and not sRGB values.
    scope : 'image', 'shot' or 'all', default 'image'
        What one mapping serves: each image, each shot, or a whole reel, stack or batch.
    strength : a number from 0 to 1, default 1.0
        How far the picture moves towards the step's result. 0 leaves it alone.
    max_gain : a number from 1 up, default None
        The most that grain may be multiplied by. The strength is lowered until that holds.
    keep_hue : true or false, default False
        Act on the intensity alone, so that hues and tints stay.
    keep_mean : true or false, default False
        Give the result the input's mean brightness.
    as_megapixels : a number above 0, default None
        Lengths and thresholds in pixels act as on a copy reduced to this size. Detail stays.
    dims : a list of 2 or more items, each text, default None
        The names of the axes in their stored order, such as `[c, y, x]`.
    range : a list of 2 items, each a number, default None
        The values of black and white, as `[low, high]`.
    nodata : a number, default None
        The value that marks a missing sample.
    alpha_channel : true or false, default None
        Whether the last channel is opacity, which passes through unchanged.
    tile : a whole number from 8 to 16384, default 2048
        The side, in pixels, of the square that one task owns.

    Returns
    -------
    array
        Of the same kind, shape and dtype, with coordinates and attributes kept. Floats hold 0..1.
        The result of a chunked array is lazy.

    Examples
    --------
    >>> import numpy as np, bigenhance
    >>> page = np.tile(np.linspace(0.6, 0.8, 400), (200, 1))  # lit from the right
    >>> page[50:150, 50:150] /= 2  # a grey plate
    >>> bigenhance.flatten(page)[100, [20, 100, 380]].round(1).tolist()
    [0.8, 0.4, 0.8]
    """
