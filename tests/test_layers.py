"""Imports point down the table in docs/design.md, and reach only public names."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import bigenhance

ROOT = Path(bigenhance.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
API = "the package itself"
LAYERS = [
    {"_errors", "_version"},
    {"_numerics", "_storage"},
    {"_formats", "steps"},
    {"_engine", "_config"},
    {"_cluster"},
    {"_outputs"},
    {"_jobs"},
    {"_views"},
    {"_api"},
    {API},
    {"_cli"},
    {"__main__"},
]
UNKNOWN = {
    "_numerics": ("dask", "distributed", "zarr"),
    "_storage": ("dask", "distributed", "numpy"),
    "_formats": ("dask", "distributed"),
    "steps": ("dask", "distributed", "bigenhance._storage"),
    "_engine": ("distributed",),
}
MOST_MODULES = 20  # in a folder


def part(name):
    return [*name.split("."), API][1]


def depth(name):
    depths = {member: n for n, layer in enumerate(LAYERS) for member in layer}
    return depths.get(part(name), depths[API])


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


def reached(source, package):
    """The dotted names that are imported anywhere in ``source``, or taken from what is."""
    nodes, bound = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield alias.name
                bound[alias.asname or alias.name] = alias.name
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield (name := f"{origin}.{alias.name}")
                bound[alias.asname or alias.name] = name
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            named = (given.value for given in node.args[:1] if isinstance(given, ast.Constant))
            # A probe that asks a worker whether it has the package depends on none of it.
            yield from (resolve_name(name, package) for name in named if name != "bigenhance")
    for node in nodes:
        if isinstance(node, ast.Attribute) and (owner := bound.get(ast.unparse(node.value))):
            yield f"{owner}.{node.attr}"


def faults(module, source, package):
    for name in reached(source, package):
        ours, last = within(name, "bigenhance"), name.rpartition(".")[2]
        if ours and part(name) != part(module) and depth(name) >= depth(module):
            yield f"{module} reaches up to {name}"
        if any(within(name, other) for other in UNKNOWN.get(part(module), ())):
            yield f"{module} must not know {name}"
        if ours and name not in MODULES and last.startswith("_") and not last.endswith("__"):
            yield f"{module} takes the private {name}"


def test_the_package_keeps_to_its_layers():
    found = []
    for module, path in MODULES.items():
        package = module if path.stem == "__init__" else module.rpartition(".")[0]
        found += faults(module, path.read_text(encoding="utf-8"), package)
    assert not found


def test_folders_are_small_and_few_modules_lie_loose():
    counts = Counter(path.parent for path in MODULES.values() if path.stem != "__init__")
    assert max(counts.values()) <= MOST_MODULES
    assert {path.stem for path in ROOT.glob("*.py")} <= {"__init__"}.union(*LAYERS)


def test_every_subpackage_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set().union(*LAYERS)


@pytest.mark.parametrize(
    ("module", "source", "words"),
    [
        ("_jobs.job", "def f():\n    from bigenhance import _views", "reaches up"),
        ("_engine.deep.er", "from ..._cluster import checked", "reaches up"),
        ("_formats.a", "importlib.import_module('bigenhance._engine')", "reaches up"),
        ("_numerics.a", "import bigenhance", "reaches up"),
        ("steps.a", "import os, dask.array", "must not know"),
        ("steps.a", "from bigenhance import _formats", "reaches up"),
        ("_cli.a", "from bigenhance._jobs.job import (\n    Job,\n    _SMALL,\n)", "private"),
        ("_cli.a", "from bigenhance._outputs import guards as g\ng._LITTER", "private"),
    ],
)
def test_faults_are_seen(module, source, words):
    module = f"bigenhance.{module}"
    (fault,) = faults(module, source, module.rpartition(".")[0])
    assert words in fault
