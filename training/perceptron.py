"""Fits a perceptron with AdamW (Loshchilov and Hutter 2019)."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

# For some examples' indices: their features. And, given their outputs too: each example's loss,
# and its gradient.
Features = Callable[[np.ndarray], np.ndarray]
Loss = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_RATE, _DECAY, _MOMENTA = 2e-3, 0.05, (0.9, 0.99)


def fit(
    features: Features,
    loss: Loss,
    count: int,
    widths: Sequence[int],
    epochs: int,
    batch: int,
    dropout: float = 0,
    noise: float = 0,
) -> list[np.ndarray]:
    """The layers, as ``network.apply`` takes them. ``widths`` ends with that of the output."""
    random = np.random.default_rng(0)
    mean, whitening = _whitening(features(random.choice(count, min(count, 20 * batch))))
    layers = [
        np.float32(random.normal(0, (2 / m) ** 0.5, (n, m + 1)))
        for m, n in pairwise([len(mean), *widths])
    ]
    layers[-1] *= 0.05
    first, second = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    step, steps = 0, epochs * (count // batch)
    for epoch in range(epochs):
        losses = []
        for some in random.permutation(count)[: count // batch * batch].reshape(-1, batch):
            given = features(some)
            seen = [(given.reshape(-1, len(mean)) - mean) @ whitening]
            if noise:  # so that nothing rests on details in which real scans may differ
                seen[0] += np.float32(
                    noise * random.random((len(seen[0]), 1)) ** 2
                ) * random.standard_normal(seen[0].shape, np.float32)
            for layer in layers[:-1]:
                seen.append(np.maximum(seen[-1] @ layer[:, :-1].T + layer[:, -1], 0))
                if dropout:
                    seen[-1] *= random.random(seen[-1].shape, np.float32) > dropout
                    seen[-1] /= 1 - dropout
            outputs = seen[-1] @ layers[-1][:, :-1].T + layers[-1][:, -1]
            each, gradient = loss(some, outputs.reshape(*given.shape[:-1], -1))
            losses.append(each.mean(axis=0))
            gradient, step = np.float32(gradient.reshape(outputs.shape) / batch), step + 1
            rate = _RATE * min(step / 200, 2 * (1 - step / steps), 1)
            for n in reversed(range(len(layers))):
                own = np.column_stack([gradient.T @ seen[n], gradient.sum(axis=0)])
                if n:
                    gradient = gradient @ layers[n][:, :-1] * (seen[n] > 0) / (1 - dropout)
                first[n] += (1 - _MOMENTA[0]) * (own - first[n])
                second[n] += (1 - _MOMENTA[1]) * (own**2 - second[n])
                layers[n] -= rate * (first[n] / (second[n] ** 0.5 + 1e-8) + _DECAY * layers[n])
        print(f"epoch {epoch + 1}: loss {np.round(np.mean(losses, axis=0), 3)}", flush=True)
    weights = layers[0][:, :-1] @ whitening.T
    return [np.column_stack([weights, layers[0][:, -1] - weights @ mean]), *layers[1:]]


def save(path: Path, layers: Sequence[np.ndarray]) -> None:
    """The first layer takes differences of like features, and so needs more digits."""
    first, *rest = layers
    np.savez_compressed(path, np.float32(first), *map(np.float16, rest))


def _whitening(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a matrix that make features nearly uncorrelated, which speeds learning."""
    features = features.reshape(-1, features.shape[-1]).astype(float)
    mean, deviation = features.mean(axis=0), features.std(axis=0) + 0.01
    variances, axes = np.linalg.eigh(np.cov((features / deviation).T))
    matrix = axes / np.sqrt(variances + 0.03) @ axes.T / deviation[:, np.newaxis]
    return np.float32(mean), np.float32(matrix)
