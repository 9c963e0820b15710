"""Programs and pipelines that were written for a release keep working."""

from pathlib import Path

import pytest
from releases.interface import declared, lost, observed
from ruamel.yaml import YAML

RELEASES = [
    YAML(typ="safe").load(path) for path in sorted(Path(__file__).parent.glob("*/interface.yaml"))
]


def test_nothing_of_any_release_is_removed_or_changed(tmp_path, client):
    pipelines = dict.fromkeys(text for release in RELEASES for text in release["hashes"])
    now = declared() | observed(pipelines, tmp_path, client)
    assert [list(lost(release, now)) for release in RELEASES] == [[], []]


ALPHA = {"as": [0, "keyword"], "default": 5, "range": [1, 9]}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "ace alpha is gone"),
        ({"alpha": ALPHA | {"default": 4}}, "ace alpha default was 5, and is 4"),
        ({"alpha": ALPHA | {"as": [1, "keyword"]}}, "ace alpha as lost 0"),
        ({"alpha": ALPHA | {"range": [2, 9]}}, "ace alpha range was [1, 9], and is [2, 9]"),
        ({"alpha": ALPHA, "beta": {"required": True}}, "ace needs the new beta"),
    ],
)
def test_a_break_is_named(arguments, words):
    assert list(lost({"ace": {"alpha": ALPHA}}, {"ace": arguments})) == [words]


def test_an_addition_is_no_break():
    old = {"ace": {"image": {"required": True}, "alpha": ALPHA}, "names": ["ace"]}
    wider = {"image": {"default": None}, "alpha": ALPHA | {"range": [0, 10]}, "b": {"default": 1}}
    assert list(lost(old, {"ace": wider, "names": ["new", "ace"], "new": {}})) == []
