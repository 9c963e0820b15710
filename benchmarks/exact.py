"""Exact ACE, which takes one convolution for each of a channel's code values."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import oracles


def exact_ace(image: np.ndarray, **keys: Any) -> np.ndarray:
    return oracles.per_channel(lambda c: oracles.stretched(oracles.ace_exact(c, **keys)), image)


def cached_exact_ace(folder: Path, image: np.ndarray) -> np.ndarray:
    """Filed under the pixels and the oracle's code, so that no stale result is used."""
    identity = repr(image.shape).encode() + image.tobytes() + Path(oracles.__file__).read_bytes()
    path = folder / f"{hashlib.sha256(identity).hexdigest()[:20]}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".partial.npy")
        np.save(unfinished, exact_ace(image))
        unfinished.replace(path)
    return np.load(path)
