"""Small trained networks. ``python -m training`` makes their weights."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from bigenhance._numerics.jit import Floats

WEIGHTS = Path(__file__).with_name("trained")


def apply(name: str, features: Floats) -> Floats:
    """A perceptron's outputs for features along the last axis."""
    *hidden, last = _layers(name)
    for layer in hidden:
        features = np.maximum(_affine(layer, features), 0)
    return _affine(last, features)


def softmax(scores: Floats) -> Floats:
    shares = np.exp(scores - scores.max(axis=-1, keepdims=True))
    return shares / shares.sum(axis=-1, keepdims=True)


def _affine(layer: Floats, inputs: Floats) -> Floats:
    # Not a matrix product, whose last bits would follow the number of threads.
    return np.einsum("...i,oi->...o", inputs, layer[:, :-1]) + layer[:, -1]


@cache
def _layers(name: str) -> Sequence[Floats]:
    """Each layer as ``(output, input + 1)``, with its bias last."""
    with np.load(WEIGHTS / f"{name}.npz") as stored:
        return [stored[key].astype(float) for key in stored.files]
