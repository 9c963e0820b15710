"""Checking that a scheduler or a worker has our software, and sees our files."""

import asyncio
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import TYPE_CHECKING, Any

from bigenhance._cluster.fingerprint import FileFingerprint
from bigenhance._errors import BigenhanceError, printable
from bigenhance._storage import versions
from bigenhance._version import __version__

if TYPE_CHECKING:
    from distributed import Client

_LIBRARIES = ("numpy", "scipy", "numba")
_SECONDS = 120  # for imports and look-ups on a busy shared file system
_CAUSES = {"absent": "it is not there", "other": "another file is there"}


@dataclass(frozen=True)
class Verdict:
    fault: str = ""  # why the worker is unfit, if it is
    notices: tuple[str, ...] = ()


def check_scheduler(client: "Client") -> None:
    report = client.run_on_scheduler(_make_probe(), __version__, {}, (), _SECONDS)
    if fault := _fault(report, {}):
        raise BigenhanceError(printable(f"the scheduler {fault}"))


async def check_worker(
    client: "Client",
    address: str,
    places: Mapping[str, FileFingerprint],
    packages: Mapping[str, str],
) -> Verdict:
    """Check a worker, on the client's loop. ``places`` is keyed by phrases like "the input"."""

    async def ask(*call: Any) -> Any:
        return (await client.run(*call, workers=[address], on_error="return"))[address]

    # Pickled here, so that a worker that lacks our package or a path's library can say so.
    packed = {name: pickle.dumps(place) for name, place in places.items()}
    report = await ask(_make_probe(), __version__, packed, (*_LIBRARIES, *packages), _SECONDS)
    if isinstance(report, dict):
        for name in [name for name, seen in report.get("places", {}).items() if seen == "copy"]:
            ours = asyncio.to_thread(getattr, places[name], "digests")
            same = await ask(_digests, places[name]) == await ours
            report["places"][name] = "same" if same else "other"
    if fault := _fault(report, places):
        return Verdict(printable(fault))
    for name, wanted in packages.items():
        if (found := report["libraries"].pop(name)) != wanted:
            return Verdict(printable(f"needs {name} {wanted} for a step, and has {found}"))
    notices = (
        f"some workers have {name} {theirs} and this machine has {metadata.version(name)}, "
        "so the last bits of the output may depend on which worker made a tile"
        for name, theirs in report["libraries"].items()
        if theirs != metadata.version(name)
    )
    return Verdict(notices=tuple(notices))


async def _digests(place: FileFingerprint) -> list[str]:
    """Runs on a worker whose files have other stamps. It gets tasks only if the digests agree."""
    versions.copied_inputs.add(str(place.root))
    return await asyncio.to_thread(getattr, place, "digests")


def _fault(report: Any, places: Mapping[str, FileFingerprint]) -> str:
    install = f"Install bigenhance {__version__} there, with this machine's Python, and restart it"
    if isinstance(report, OSError):
        return f"cannot be reached ({report}). Check the network between the machines"
    if isinstance(report, BaseException):
        return f"could not be checked ({report!r}). {install}"
    if "stuck" in report:
        return f"did not load bigenhance and find the files in {_SECONDS} s. Check its mounts"
    if "broken" in report:
        return f"cannot import bigenhance ({report['broken']}). {install}"
    if report["version"] != __version__:
        return f"has bigenhance {report['version']}, not {__version__}. {install}"
    for name, seen in report["places"].items():
        if seen != "same":
            return (
                f"cannot see {name}, {places[name].root} ({_CAUSES.get(seen, seen)}). Use storage "
                "that every worker reaches by the same path; for an object store, give workers "
                "its library and credentials"
            )
    return ""


def _make_probe() -> Callable[..., Any]:
    """A nested function that uses no globals is sent by value, so it runs without bigenhance."""

    async def probe(
        wanted: str, places: dict[str, bytes], libraries: tuple[str, ...], seconds: float
    ) -> Any:
        import asyncio
        import pickle
        from importlib import import_module, metadata

        def look() -> Any:
            try:
                version = import_module("bigenhance").__version__
            except Exception as error:
                return {"broken": str(error)}
            found = {
                name: next((each.version for each in metadata.distributions(name=name)), "none")
                for name in libraries
            }
            seen = {}
            for name, place in places.items() if version == wanted else ():
                try:
                    seen[name] = pickle.loads(place).compare()
                except Exception as error:
                    seen[name] = f"{type(error).__name__}: {error}"
            return {"version": version, "libraries": found, "places": seen}

        try:
            # On the event loop, a slow mount would stop the worker's heartbeat.
            return await asyncio.wait_for(asyncio.to_thread(look), seconds)
        except TimeoutError:
            return {"stuck": True}

    return probe
