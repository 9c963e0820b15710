"""The pipeline that the page edits: what a change may name, and where it is saved."""

import os
import shlex
import shutil
import tempfile
from collections.abc import Sequence
from copy import deepcopy
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from bigenhance._config.editing import EditedStep, edited, text_of
from bigenhance._config.load import changed, find_file, keys_in, load_pipeline, with_overrides
from bigenhance._config.named_files import keys_at, places
from bigenhance._config.pipeline import Pipeline
from bigenhance._config.shipped import shipped
from bigenhance._config.text import MAX_BYTES, read_text
from bigenhance._config.tree import from_python
from bigenhance._errors import InputError, printable
from bigenhance._storage import storage
from bigenhance._views.viewer.controls import FREE_INPUT_KEYS

_MOST_STEPS = 64


class DraftStep(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    name: str = Field(pattern="^[a-z][a-z0-9_]*$")
    keys: dict[str, Any]
    on: bool
    origin: int | None  # its place in the file as it was first read


class Draft(BaseModel):
    """A pipeline as the page holds it: with the keys that are written, and no defaults."""

    model_config = ConfigDict(extra="forbid", strict=True)

    input: dict[str, Any]
    steps: list[DraftStep] = Field(max_length=_MOST_STEPS)
    shots: list[dict[str, Any]]
    temporal: dict[str, Any]

    @classmethod
    def of(cls, keys: dict[str, Any]) -> "Draft":
        if len(keys["steps"]) > _MOST_STEPS:
            raise InputError(f"view takes a pipeline of up to {_MOST_STEPS} steps")
        written = [{step: None} if isinstance(step, str) else step for step in keys["steps"]]
        steps = [
            DraftStep(name=name, keys=own or {}, on=True, origin=n)
            for n, step in enumerate(written)
            for name, own in step.items()
        ]
        sections = {name: keys.get(name) or {} for name in ("input", "temporal")}
        return cls(steps=steps, shots=keys.get("shots") or [], **sections)


class Document:
    def __init__(self, spec: str, overrides: Sequence[str]) -> None:
        source = find_file(spec, "pipeline")
        self._stored = None  # the bytes that a save may replace
        if source.is_file() and (os.path.exists(spec) or spec not in shipped("pipeline")):
            self.path = Path(os.path.realpath(source))
            with self.path.open("rb") as file:
                self._stored = file.read(MAX_BYTES + 1)
        else:
            self.path = _free_name(source.stem if source.is_file() else "pipeline")
        text = read_text(source, "pipeline")
        self._text = text_of(self._stored) if self._stored and b"\0" not in self._stored else text
        root = keys_in(Pipeline, text, source)
        self._written, root = root.plain(), with_overrides(Pipeline, root, overrides)
        first = load_pipeline(root)
        self._digests = {named.file: named.sha256 for named in first.named_files}
        self._first = root.plain()
        self.draft = Draft.of(self._first)
        self._saved = None if overrides else self.draft
        self.arguments: list[str] = []  # of the command that runs it, after its path

    @property
    def is_saved(self) -> bool:
        return self.draft == self._saved

    def described(self) -> dict[str, Any]:
        command = shlex.join(["bigenhance", "run", str(self.path), *self.arguments])
        return {
            "draft": self.draft.model_dump(),
            "saved": self._saved and self._saved.model_dump(),
            "path": printable(str(self.path)),
            "exists": self._stored is not None,
            "command": _for_shell(command),
            "files": [*self._digests],
        }

    def pipeline(self, overrides: Sequence[str] = ()) -> Pipeline:
        pipeline = self._loaded(self.draft)
        return changed(pipeline, overrides) if overrides else pipeline

    def change(self, draft: Draft) -> None:
        self._loaded(draft)
        self.draft = draft

    def text(self) -> str:
        """The file that a save would write."""
        steps = [EditedStep({s.name: s.keys}, s.origin, s.on) for s in self.draft.steps]
        return edited(self._text, self._written, self._keys(self.draft), steps)

    def save(self) -> None:
        text, path = self.text(), self.path
        if self._stored and b"\r\n" in self._stored:
            text = text.replace("\n", "\r\n")
        data = text.encode()
        if self._stored is None:
            is_written = storage.create_exclusive(path, data)
        else:
            is_written = _replace_if_same(path, self._stored, data)
        if not is_written:
            raise InputError(
                f"{path} was changed by something else since it was read, so it is left as it is."
            )
        self._stored, self._saved = data, self.draft

    def _keys(self, draft: Draft) -> dict[str, Any]:
        steps = [{step.name: step.keys} for step in draft.steps if step.on]
        off = {step.name for step in draft.steps} - {name for step in steps for name in step}
        shots = [own for shot in draft.shots if (own := _without(shot, off))]
        keys = self._first | draft.model_dump() | {"steps": steps, "shots": shots}
        return {name: value for name, value in keys.items() if value or name == "steps"}

    def _loaded(self, draft: Draft) -> Pipeline:
        # As the loader reads them, so that no other spelling of a key escapes the checks.
        keys = from_python(deepcopy(self._keys(draft))).plain()
        given, first = keys.get("input", {}), self._first.get("input") or {}
        for key in (given.keys() | first.keys()) - {*FREE_INPUT_KEYS}:
            if given.get(key) != first.get(key):
                raise InputError(f"input.{key} cannot be changed here; start again with --set")
        cuts = keys.get("temporal", {}).get("cuts")
        if isinstance(cuts, str) and cuts not in (
            "auto",
            (self._first.get("temporal") or {}).get("cuts"),
        ):
            raise _not_named(cuts)
        for *path, last in list(places(Pipeline, keys)):
            holder = keys_at(keys, (*path,))
            named = holder[last] if isinstance(holder[last], dict) else {"file": holder[last]}  # type: ignore[index]
            if named["file"] not in self._digests:
                raise _not_named(named["file"])
            holder[last] = named | {"sha256": self._digests[named["file"]]}  # type: ignore[index]
        return load_pipeline(keys, reads_files=False)


def _without(shot: dict[str, Any], steps: set[str]) -> dict[str, Any] | None:
    """A shot less its keys for steps that are switched off, or None if that leaves it none."""
    if not (isinstance(keys := shot.get("set"), dict) and steps & keys.keys()):
        return shot
    left = {name: own for name, own in keys.items() if name not in steps}
    return shot | {"set": left} if left else None


def _not_named(file: str) -> InputError:
    return InputError(
        f"{file} was not named when the viewer started, so it is not read. "
        "Name it in the pipeline's file or with --set, and start again"
    )


def _free_name(stem: str) -> Path:
    names = (Path.cwd() / f"{stem}{f'-{n}' if n > 1 else ''}.yaml" for n in count(1))
    return next(path for path in names if not os.path.lexists(path))


def _replace_if_same(path: Path, old: bytes, new: bytes) -> bool:
    if path.is_file() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise InputError(f"{path} is write-protected, so it is left as it is.")
    with tempfile.TemporaryDirectory(prefix=".bigenhance-", dir=path.parent) as folder:
        with (unfinished := Path(folder) / path.name).open("wb") as file:
            file.write(new)
            file.flush()
            os.fsync(file.fileno())
        if path.is_symlink() or not path.is_file() or path.stat().st_size != len(old):
            return False
        if path.read_bytes() != old:
            return False
        shutil.copymode(path, unfinished)
        unfinished.replace(path)
    return True


def _for_shell(command: str) -> str:
    """A command whose quoted names may hold bytes that cannot be shown, spelt as bash's $'..'."""

    def spelt(letter: str) -> str:
        codes = "".join(f"\\x{byte:02x}" for byte in os.fsencode(letter))
        return letter if letter.isprintable() else f"'$'{codes}''"

    return "".join(map(spelt, command))
