"""Seamless colour and contrast restoration for images larger than memory.

``ace`` and the other step functions, and ``enhance`` for a whole pipeline, work on arrays. ``run``
writes an output with its record.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigenhance._errors import BatchError, BigenhanceError, InputError, make_printable
from bigenhance._version import __version__

if TYPE_CHECKING:
    from bigenhance._api.enhance import enhance
    from bigenhance._api.preview import preview
    from bigenhance._api.run import run
    from bigenhance._api.solve import open as open
    from bigenhance._api.solve import solve
    from bigenhance._api.typed_functions import (
        ace,
        color_balance,
        deflicker,
        equalize,
        hue_contrast,
        lut,
        msrcr,
        retinex,
        screened_poisson,
        transfer,
        unfade,
    )

__all__ = [
    "BatchError",
    "BigenhanceError",
    "InputError",
    "__version__",
    "ace",
    "color_balance",
    "deflicker",
    "enhance",
    "equalize",
    "hue_contrast",
    "lut",
    "msrcr",
    "preview",
    "retinex",
    "run",
    "screened_poisson",
    "solve",
    "transfer",
    "unfade",
]

logging.getLogger(__name__).addFilter(make_printable)


def _load(name: str) -> Any:
    """Import dask, numba and the rest on first use, so that the command starts quickly."""
    if name not in __dir__():
        raise AttributeError(f"module 'bigenhance' has no attribute {name!r}")
    module = {"open": "solve"}.get(
        name, name if name in ("enhance", "preview", "run", "solve") else "functions"
    )
    globals()[name] = getattr(import_module(f"bigenhance._api.{module}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # or a mistyped name would pass a type checker
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted([*__all__, "open"])  # which ``import *`` must not put in place of the built-in
