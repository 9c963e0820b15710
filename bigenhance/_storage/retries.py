"""Retries after transient faults of storage or the network."""

import time
from collections.abc import Callable
from typing import TypeVar

from bigenhance._storage.faults import is_transient

_Result = TypeVar("_Result")
_PAUSES = (0.2, 1, 3, 10)  # seconds before each retry


def retried(work: Callable[[], _Result]) -> _Result:
    for pause in _PAUSES:
        try:
            return work()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(pause)
    return work()
