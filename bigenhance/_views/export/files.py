"""LUTs, CDLs and EDLs on disk. Each has a comment with its digest, by which it may be replaced."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from bigenhance._errors import printable
from bigenhance._numerics.jit import Floats
from bigenhance._storage import storage
from bigenhance._views.replacing import SignedFile, State

_SIGNATURE = re.compile(rb"(?m)^(?:[#*]|<!--) bigenhance-export ([0-9a-f]{64})(?: -->)?\r?\n")


def cube(table: Floats, comments: Sequence[str]) -> bytes:
    lines = [*(f"# {printable(line)}" for line in comments), f"LUT_3D_SIZE {len(table)}", ""]
    values = table.transpose(2, 1, 0, 3).ravel().tolist()  # red changes fastest
    body = ("\n".join(lines) + "%.5f %.5f %.5f\n" * (len(values) // 3) % (*values,)).encode()
    return _signature(b"#", body) + body


def edl(text: str) -> bytes:
    return text.encode() + _signature(b"*", text.encode())


def xml(text: str) -> bytes:
    return text.encode() + _signature(b"<!--", text.encode(), b" -->")


def _signature(sign: bytes, body: bytes, end: bytes = b"") -> bytes:
    digest = hashlib.sha256(body).hexdigest().encode()
    return b"%s bigenhance-export %s%s\n" % (sign, digest, end)


def _read_signature(path: Path) -> State:
    if not (signature := _SIGNATURE.search(data := storage.read_bytes(path, slice(0, 2**26)))):
        return "foreign"
    rest = data[: signature.start()] + data[signature.end() :]
    return "untouched" if hashlib.sha256(rest).hexdigest().encode() == signature[1] else "edited"


EXPORT = SignedFile("LUT, a CDL or an EDL", _read_signature)
