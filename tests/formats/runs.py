"""Whole runs, for what only the engine and a format together can show."""

import numpy as np

import bigenhance
from bigenhance._cluster.hosts import Cluster
from bigenhance._config.load import load_config
from bigenhance._outputs.verify import verify

STRETCH = [{"color_balance": {"saturation": 0}}]


def faults(client, output):
    return verify(output, Cluster(load_config(None, []), client, False))[0]


def run(client, source, output, *settings, steps=STRETCH, **keys):
    """Run, verify the output, and give the notices as one text."""
    record = bigenhance.run({"steps": steps}, source, output, client=client, set=settings, **keys)
    assert faults(client, output) == []
    return "\n".join(record["notices"])


def stretched(samples, valid=True, white=255):
    """What ``STRETCH`` makes of ``(y, x[, c])`` samples, of which only the valid ones count."""
    counted = np.where(valid, samples, np.nan)
    low, high = np.nanmin(counted, (0, 1)), np.nanmax(counted, (0, 1))
    return (counted - low) * white / (high - low)
