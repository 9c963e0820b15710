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
    from bigenhance._api.finished import replay, verify
    from bigenhance._api.preview import preview
    from bigenhance._api.run import run
    from bigenhance._api.solve import open as open
    from bigenhance._api.solve import solve
    from bigenhance._api.typed_functions import (
        ace,
        color_balance,
        deflicker,
        equalize,
        flatten,
        grade,
        hue_contrast,
        lut,
        msrcr,
        retinex,
        screened_poisson,
        transfer,
        unfade,
    )
    from bigenhance._views.report import report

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
    "flatten",
    "grade",
    "hue_contrast",
    "lut",
    "msrcr",
    "preview",
    "replay",
    "report",
    "retinex",
    "run",
    "screened_poisson",
    "solve",
    "transfer",
    "unfade",
    "verify",
]
# Any other function is a step's.
_MODULES = {
    "enhance": "_api.enhance",
    "open": "_api.solve",
    "preview": "_api.preview",
    "replay": "_api.finished",
    "report": "_views.report",
    "run": "_api.run",
    "solve": "_api.solve",
    "verify": "_api.finished",
}

logging.getLogger(__name__).addFilter(make_printable)


def _load(name: str) -> Any:
    """Import dask, numba and the rest on first use, so that the command starts quickly."""
    if name not in __dir__():
        raise AttributeError(f"module 'bigenhance' has no attribute {name!r}")
    module = _MODULES.get(name, "_api.functions")
    globals()[name] = getattr(import_module(f"bigenhance.{module}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # or a mistyped name would pass a type checker
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted([*__all__, "open"])  # which ``import *`` must not put in place of the built-in
