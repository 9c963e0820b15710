"""Checking, before any work, that a cluster has our software and sees our files."""

import pickle
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import TYPE_CHECKING, Any

from bigenhance._errors import BigenhanceError, printable
from bigenhance._version import __version__

if TYPE_CHECKING:
    from distributed import Client

_LIBRARIES = ("numpy", "scipy", "numba")
_SECONDS = 120  # for imports and look-ups on a busy shared file system


def check_workers(client: "Client", places: Mapping[str, Any]) -> list[str]:
    """Raise unless the cluster can do the work; return notices of libraries that differ.

    `places` holds paths that exist here, by descriptions such as "the input".
    """
    probe = _make_probe()
    # Packed, so that a worker which lacks a path's library can say so.
    packed = {name: pickle.dumps(place) for name, place in places.items()}
    _judge("the scheduler", client.run_on_scheduler(probe, {}, (), _SECONDS), places)
    reports = client.run(probe, packed, _LIBRARIES, _SECONDS, on_error="return")
    notices = []
    for address, report in sorted(reports.items()):
        if isinstance(report, OSError):
            continue  # It died or retired, and the others will do its share.
        _judge(f"worker {address}", report, places)
        notices += [
            f"some workers have {name} {theirs} and this machine has {metadata.version(name)}, "
            "so the last bits of the output may depend on which worker made a tile"
            for name, theirs in report["libraries"].items()
            if theirs != metadata.version(name)
        ]
    return list(dict.fromkeys(notices))


def _judge(who: str, report: Any, places: Mapping[str, Any]) -> None:
    install = f"Install bigenhance {__version__} there, with this machine's Python, and restart it"
    if isinstance(report, BaseException):
        fault = f"could not be checked ({report!r}). {install}"
    elif "stuck" in report:
        fault = f"did not load bigenhance and find the files in {_SECONDS} s. Check its mounts"
    elif "broken" in report:
        fault = f"cannot import bigenhance ({report['broken']}). {install}"
    elif report["version"] != __version__:
        fault = f"has bigenhance {report['version']}, not {__version__}. {install}"
    elif report["unseen"]:
        name, cause = next(iter(report["unseen"].items()))
        fault = (
            f"cannot see {name}, {places[name]} ({cause}). Use storage that every worker reaches "
            "by the same path; for an object store, give workers its library and credentials"
        )
    else:
        return
    raise BigenhanceError(printable(f"{who} {fault}"))


def _make_probe() -> Callable[..., Any]:
    """A nested function that uses no globals is sent by value, so it runs without bigenhance."""

    async def probe(places: dict[str, bytes], libraries: tuple[str, ...], seconds: float) -> Any:
        import asyncio
        import pickle
        from importlib import import_module, metadata

        def look() -> Any:
            try:
                version = import_module("bigenhance").__version__
                found = {name: metadata.version(name) for name in libraries}
            except Exception as error:
                return {"broken": str(error)}
            unseen = {}
            for name, place in places.items():
                try:
                    if not pickle.loads(place).exists():
                        unseen[name] = "it is not there"
                except Exception as error:
                    unseen[name] = f"{type(error).__name__}: {error}"
            return {"version": version, "libraries": found, "unseen": unseen}

        try:
            # On the event loop, a slow mount would stop the worker's heartbeat.
            return await asyncio.wait_for(asyncio.to_thread(look), seconds)
        except TimeoutError:
            return {"stuck": True}

    return probe
