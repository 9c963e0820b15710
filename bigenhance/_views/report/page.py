"""Renders a page as HTML that stands alone and runs only its own script, and writes the file."""

import hashlib
import re
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files
from math import isnan
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from bigenhance._errors import InputError, printable
from bigenhance._storage import storage
from bigenhance._version import __version__
from bigenhance._views.describe import counted
from bigenhance._views.replacing import SignedFile, State, check_place
from bigenhance._views.report import charts


def render(template: str, contents: Mapping[str, Any]) -> str:
    style, script = (_asset(name) for name in ("report.css", "report.js"))
    policy = (
        f"default-src 'none'; img-src data:; style-src {_source(style)}; "
        f"script-src {_source(script)}; base-uri 'none'; form-action 'none'"
    )
    own = {"style": style, "script": script, "policy": Markup(policy), "now": datetime.now(UTC)}
    return _environment().get_template(template).render(**contents, **own)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        finalize=_as_text,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {"version": __version__, "charts": charts}
    environment.filters |= {
        "counted": counted,
        "duration": _duration,
        "moment": lambda time: f"{time:%Y-%m-%d %H:%M:%S} UTC",
        "number": "{:,}".format,
        "per_cent": lambda value, digits=1: "n/a" if isnan(value) else f"{value:.{digits}%}",
        "share": _share,
        "shortened": _shortened,
    }
    return environment


def _asset(name: str) -> Markup:
    return Markup((files(__package__) / "assets" / name).read_text(encoding="utf-8"))


def _source(text: str) -> str:
    return f"'sha256-{b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _as_text(value: Any) -> Any:
    """Make visible what HTML escaping leaves: controls, direction overrides, undecodable bytes."""
    if isinstance(value, Markup):
        return value
    text = str(value)
    return text if text.replace("\n", "").isprintable() else printable(text)


def _shortened(value: Any, most: int) -> str:
    """Text less its middle, if it would take more than ``most`` bytes of the page."""
    text = shown = str(_as_text(value))
    keep = most // 2
    while len(escape(shown).encode()) > most:
        keep = min(keep, len(text) // 2) * 7 // 8
        shown = f"{text[:keep]}…{text[len(text) - keep :]}"
    return shown


def _share(value: float) -> str:
    """A fraction as a percentage, never rounded to 0% or 100%."""
    if isnan(value):
        return "n/a"
    if value in (0, 1):
        return f"{value:.0%}"
    return "<0.01%" if value < 1e-4 else ">99.99%" if value > 1 - 1e-4 else f"{value:.2%}"


def _duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes} min {seconds} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


# --- Where a report may be written, and the signature that identifies an earlier one ---

# The signature holds the SHA-256 of all that follows it.
_SIGNATURE = b"<!DOCTYPE html>\n<!-- bigenhance-report %s -->\n"
_SIGNED = re.compile(_SIGNATURE % rb"([0-9a-f]{64})")


@dataclass(frozen=True)
class Target:
    path: Path
    overwrite: bool = False

    def check(self) -> None:
        """Refuse a name that is not free, unless a report of ours has it."""
        self._check_place()
        _REPORT.check_free(self.path, self.overwrite)

    def _check_place(self) -> None:
        path = self.path
        # No frame, record or manifest ends in .html, so a report never takes a lost one's name.
        if path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: a report's name must end in .html; change -o")
        check_place(path)

    def check_outside(self, source: Path) -> None:
        check_place(self.path, source)

    def write(self, html: str) -> None:
        body = html.encode()
        self._check_place()  # counting may have taken hours
        _REPORT.write(self.path, _SIGNATURE % _digest(body) + body, self.overwrite)


def _read_signature(path: Path) -> State:
    if not (signature := _SIGNED.match(storage.read_bytes(path, slice(0, 256)))):
        return "foreign"
    return (
        "untouched"
        if _digest(storage.read_bytes(path)[signature.end() :]) == signature[1]
        else "edited"
    )


_REPORT = SignedFile("report", _read_signature)


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
