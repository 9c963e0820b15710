"""What a user's editor and type checker see."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bigenhance

SCRIPT = """
import numpy as np
import xarray as xr
from numpy.typing import NDArray

import bigenhance

codes: NDArray[np.uint8] = np.zeros((8, 8), np.uint8)
same: NDArray[np.uint8] = bigenhance.ace(codes, weight="gaussian", sigma="5%", range=(0, 99))
labelled: xr.DataArray = bigenhance.screened_poisson(xr.DataArray(codes), lambda_=1e-3)
bigenhance.ace(codes, weight="gauss")  # arg-type
bigenhance.ace(codes, alpah=3)  # call-arg
bigenhance.retinex("scan.tif")  # type-var
other: xr.Dataset = bigenhance.equalize(xr.DataArray(codes))  # assignment
bigenhance.aec(codes)  # attr-defined
"""


@pytest.mark.slow
def test_mypy_rejects_exactly_the_mistakes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    root = Path(bigenhance.__file__).parents[1]
    # On Python's path, a package counts as installed, and so needs its py.typed.
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(root)},
        capture_output=True,
        text=True,
    )
    found = re.findall(r"(?m)^script.py:(\d+): error: .*\[([a-z-]+)\]$", done.stdout)
    lines = enumerate(SCRIPT.splitlines(), start=1)
    assert found == [(str(n), line.split("# ")[1]) for n, line in lines if "# " in line], (
        done.stdout
    )


FUNCTIONS = [name for name in bigenhance.__all__ if name.islower() and name[0] != "_"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_functions_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        getattr(bigenhance, name).__doc__, {}, name, "", 0
    )
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried > 0 == failed
