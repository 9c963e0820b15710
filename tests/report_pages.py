"""Making runs without a cluster, and reading their reports without a browser."""

import base64
import html
import io
import json
import re

import numpy as np
from PIL import Image

import bigenhance
from bigenhance._cluster.hosts import ThisThread
from bigenhance._config.load import load_pipeline
from bigenhance._jobs.job import Job

BALANCE = ({"color_balance": {"saturation": 4}},)


def enhance(source, output, *settings, steps=BALANCE):
    here = ThisThread({"kind": "thread"})
    Job.prepare(load_pipeline({"steps": [*steps]}, settings), source, output, None).run(here, False)
    return output


def report(finished, page, **keys):
    bigenhance.report(finished, page, **keys)
    return page.read_text(encoding="utf-8")


def figures(page):
    return json.loads(re.search(r'id="figures">(.*?)</script>', page)[1])


def part(page, name):
    """The markup of a section or figure, or nothing if the page has none of that ID."""
    found = re.search(rf'(?s)<(section|figure) id="{name}".*?</\1>', page)
    return found[0] if found else ""


def text(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def images(markup):
    found = re.findall(r'src="data:image/\w+;base64,([^"]+)"', markup)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(data)))) for data in found]


def assert_counts(found, image, black, white, present=None):
    """Against NumPy on the whole of a ``(..., c)`` image."""
    present = np.broadcast_to(True if present is None else present, image.shape)
    planes = [image[..., c][present[..., c]].astype(float) for c in range(image.shape[-1])]
    bins = [np.histogram(p.clip(black, white), 256, (black, white))[0].tolist() for p in planes]
    assert found["histogram"] == bins
    assert found["black"] == [(plane <= black).sum() for plane in planes]
    assert found["white"] == [(plane >= white).sum() for plane in planes]
