"""Seamless colour and contrast restoration for images larger than memory.

``ace`` and the other step functions enhance arrays; ``run`` takes a pipeline from file to file.
"""

import logging
from typing import TYPE_CHECKING, Any

from bigenhance._errors import BatchError, BigenhanceError, InputError, make_printable
from bigenhance._version import __version__

if TYPE_CHECKING:
    from collections.abc import Callable

    from bigenhance._api.run import run

    ace: Callable[..., Any]
    color_balance: Callable[..., Any]
    equalize: Callable[..., Any]
    hue_contrast: Callable[..., Any]
    retinex: Callable[..., Any]
    screened_poisson: Callable[..., Any]
    transfer: Callable[..., Any]

__all__ = [
    "BatchError",
    "BigenhanceError",
    "InputError",
    "__version__",
    "ace",
    "color_balance",
    "equalize",
    "hue_contrast",
    "retinex",
    "run",
    "screened_poisson",
    "transfer",
]

logging.getLogger(__name__).addFilter(make_printable)


def __getattr__(name: str) -> Any:
    """Import dask, numba and the rest on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'bigenhance' has no attribute {name!r}")
    if name == "run":
        from bigenhance._api.run import run as value
    else:
        from bigenhance._api.functions import step_function
        from bigenhance.steps._registry import STEPS

        value = step_function(STEPS[name])
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
