"""From a file to its text, in whichever Unicode encoding an editor saved it."""

import re
from pathlib import Path

from bigenhance._errors import InputError

MAX_BYTES = 2_000_000  # a feature film's 1,200 shots take about 200 kB

# A byte-order mark, or the zeros around a first ASCII character (YAML 1.2, section 5.2).
_ENCODINGS = {
    rb"\0\0\xfe\xff|\0\0\0.": "utf-32-be",
    rb"\xff\xfe\0\0|.\0\0\0": "utf-32-le",
    rb"\xfe\xff|\0.": "utf-16-be",
    rb"\xff\xfe|.\0": "utf-16-le",
}
_COMMENT = re.compile(rb"(?m)^((?:[^#'\"\n]|'[^'\n]*'|\"[^\"\n]*\")*(?<![^\s\xbf])#)([^\r\n]*)")


def read_text(path: Path, kind: str) -> str:
    """The text of a pipeline or a config, with plain newlines and no byte-order mark."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    # A comment means nothing, so its code page need not be known.
    if b"\0" not in data and len(data) <= MAX_BYTES:
        data = _COMMENT.sub(lambda line: line[1] + line[2].decode(errors="ignore").encode(), data)
    return decode(data, path, kind, MAX_BYTES)


def decode(data: bytes, path: Path, kind: str, limit: int) -> str:
    encoding = next((e for start, e in _ENCODINGS.items() if re.match(start, data, re.S)), "utf-8")
    if "\0" in data.decode(encoding, "replace"):
        raise InputError(
            f"{path} is not text, so it cannot be a {kind}. "
            "An image goes after -i: bigenhance run ace -i IMAGE -o OUTPUT"
        )
    if len(data) > limit:
        raise InputError(
            f"{path} is over {limit // 1000:,} kB, the limit for a {kind}. Is it the right file?"
        )
    try:
        return re.sub(r"\r+\n|\r", "\n", data.decode(encoding)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(encoding) + ".").splitlines())
        raise InputError(
            f"{path}:{line}: the byte 0x{data[error.start]:02X} is not {encoding.upper()}; "
            "the file may use a legacy code page. Save it as UTF-8."
        ) from None
