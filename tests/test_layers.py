import re
from pathlib import Path

import bigenhance

LAYERS = ["_numerics", "_formats", "_steps", "_engine", "_pipeline"]
UNKNOWN = {
    "_numerics": {"dask", "distributed", "zarr"},
    "_formats": {"dask", "distributed"},
    "_steps": {"dask", "distributed", "bigenhance._formats"},
}


def test_imports_point_down():
    for depth, layer in enumerate(LAYERS):
        allowed = {f"bigenhance.{name}" for name in ("_errors", "_version", *LAYERS[: depth + 1])}
        for path in (Path(bigenhance.__file__).parent / layer).glob("*.py"):
            found = set(
                re.findall(r"(?m)^\s*(?:from|import) (bigenhance\.\w+|\w+)", path.read_text())
            )
            assert {name for name in found if name.startswith("bigenhance")} <= allowed, path
            assert not found & UNKNOWN.get(layer, set()), path
