"""Makes the paths among a pipeline's or a config's keys absolute, and pins its named files."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from bigenhance._config.cluster import Tls
from bigenhance._config.named_files import Place, content_digest, places
from bigenhance._config.tree import Node
from bigenhance._errors import InputError
from bigenhance.steps._shared.base import Keys

_LOCATIONS: tuple[Place, ...] = (
    ("input", "path"),
    ("output", "path"),
    ("scratch",),
    ("cluster", "log_directory"),
    *(("cluster", "tls", key) for key in Tls.model_fields),
)


def with_absolute_paths(model: type[Keys], root: Node, folder: str = "") -> Node:
    """``root`` with each named file as a mapping, and paths taken from ``folder`` if in a file."""

    def cuts(node: Node) -> Node:
        return _absolute(folder, node) if "." in str(node.value) else node

    def spelt_out(node: Node) -> Node:
        keys = node.value if isinstance(node.value, dict) else {"file": node}
        return replace(node, value=keys | {"file": _absolute(folder, keys["file"])})

    for place in _LOCATIONS:
        root = _changed(root, place, partial(_absolute, folder))
    for place in places(model, root.plain()):
        root = _changed(root, place, spelt_out)
    return _changed(root, ("temporal", "cuts"), cuts)


def with_digests(model: type[Keys], root: Node, where: str = "") -> Node:
    """``root`` with the digest of each named file. A digest that is given must match."""
    digest_of = cache(content_digest)  # a thousand shots may name one file

    def pinned(place: Place, node: Node) -> Node:
        file, given = node.value["file"], node.value.get("sha256", Node(None)).value
        if given is not None and not re.fullmatch("[0-9a-f]{64}", str(given)):
            return node  # which validation refuses
        try:
            digest = digest_of(file.value, given)
        except InputError as error:
            steps = (f"[{key}]" if isinstance(key, int) else f".{key}" for key in place)
            raise file.error(f"{(where + ''.join(steps)).lstrip('.')}: {error}") from None
        return replace(node, value=node.value | {"sha256": replace(file, value=digest)})

    for place in places(model, root.plain()):
        root = _changed(root, place, partial(pinned, place))
    return root


def _changed(node: Node, place: Place, change: Callable[[Node], Node]) -> Node:
    """``node`` with the value at ``place`` changed, if there is one."""
    if not place:
        return change(node)
    key = place[0]
    if not (isinstance(key, int) or (isinstance(node.value, dict) and key in node.value)):
        return node
    value = node.value.copy()
    value[key] = _changed(value[key], place[1:], change)
    return replace(node, value=value)


def _absolute(folder: str, node: Node) -> Node:
    value = node.value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        return node
    if re.match(r"[A-Za-z][\w+.:-]+://", value):
        return node
    path = os.path.join(folder if node.line else "", os.path.expanduser(value))
    absolute = os.path.abspath(path)
    # A trailing slash marks an output that does not exist yet as a folder.
    return replace(node, value=os.path.join(absolute, "") if value.endswith("/") else absolute)
