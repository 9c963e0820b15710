"""The command line."""

from concurrent.futures import ProcessPoolExecutor
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bigenhance._numerics.network import WEIGHTS
from training import fading, perceptron, photographs, surrounds

_A_TASK = 2000


class Network(StrEnum):
    SURROUND = "surround"
    PRINT = "print"
    NEGATIVE = "negative"


# How to make examples and to train on them; and the usual counts of scans and of epochs.
_RECIPES = {
    Network.SURROUND: (surrounds.example, surrounds.train, 28_000, 3),
    Network.PRINT: (partial(fading.example, negative=False), fading.train, 200_000, 20),
    Network.NEGATIVE: (partial(fading.example, negative=True), fading.train, 60_000, 20),
}


def examples(network: Network, folder: Path, seed: int) -> list[np.ndarray]:
    pictures, random = photographs.load(folder), np.random.default_rng(seed)
    found = [own for _ in range(_A_TASK) for own in _RECIPES[network][0](pictures, random)]
    return [np.stack(column) for column in zip(*found, strict=True)]


def main(
    network: Network,
    folder: Annotated[Path, typer.Argument(exists=True, help="Sound photographs; 1,000 or more.")],
    scans: Annotated[int | None, typer.Option(help="How many to simulate.")] = None,
    epochs: int | None = None,
    output: Annotated[Path, typer.Option(help="The folder for the weights.")] = WEIGHTS,
) -> None:
    """Train one of bigenhance's networks, and write its weights. Each takes some minutes."""
    if not photographs.load(folder):
        raise typer.BadParameter(f"{folder} holds no photographs")
    _, train, usual_scans, usual_epochs = _RECIPES[network]
    seeds = range(-(-(scans or usual_scans) // _A_TASK))
    with ProcessPoolExecutor() as pool:
        parts = list(pool.map(partial(examples, network, folder), seeds))
    layers = train(*map(np.concatenate, zip(*parts, strict=True)), epochs or usual_epochs)
    perceptron.save(output / f"{network}.npz", layers)


if __name__ == "__main__":
    typer.run(main)
