"""Measurements of bigenhance. ``python -m benchmarks --help`` lists them."""

import sys
from pathlib import Path

# The oracles and the DPX writer are the tests' own, and tests/ is not a package.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
