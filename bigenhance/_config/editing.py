"""Writes changed keys into a pipeline's text. Comments stay, and so do all untouched lines."""

import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.comments import CommentedMap, CommentedSeq

from bigenhance._config.parse import parse
from bigenhance._errors import InputError

_ORDER = "input", "steps", "shots", "temporal", "output"
_QUOTED = r"""(?<![^\s\[{,:])(?:'(?:[^']|'')*'|"(?:[^"\\]|\\.)*")"""
_COMMENT = re.compile(rf"{_QUOTED}|(?<!\S)(#.*)")
_IN_BRACKETS = 2  # the depth from which new lists and mappings are written on one line
_MISSING = object()


class EditedStep(NamedTuple):
    keys: dict[str, dict[str, Any]]  # under its name
    origin: int | None  # its place in the text
    on: bool  # if not, it is written as a comment


class _Block(NamedTuple):
    """A section or a step, as lines that end in newlines."""

    above: str  # comments and blank lines
    body: str


def text_of(data: bytes) -> str:
    """The text of a valid pipeline in UTF-8, whose comments may be in Windows' code page."""

    def decoded(line: bytes) -> str:
        try:
            return line.decode()
        except UnicodeDecodeError:
            return line.decode("cp1252", "replace")

    return "".join(f"{decoded(line)}\n" for line in data.splitlines()).lstrip("\ufeff")


def edited(text: str, old: dict[str, Any], new: dict[str, Any], steps: Sequence[EditedStep]) -> str:
    """``text`` with ``new``'s keys. ``old`` has its own, with paths spelt as in ``new``."""
    text = text if text.endswith("\n") else f"{text}\n"
    with suppress(YAMLError, InputError, LookupError, TypeError):
        result = _with_comments(text, _in_place(text, old, new, steps))
        wanted = _merged(_plain(text), old, new | {"steps": _wanted(text, old, steps)})
        if _spelt_out(_plain(result)) == _spelt_out(wanted):
            return result
    # The text is not laid out in blocks, as with JSON, or anchors tie its blocks together.
    fresh = [EditedStep(step.keys, None, step.on) for step in steps]
    return _with_comments(text, _in_place("", {}, new, fresh))


def _in_place(text: str, old: dict[str, Any], new: dict[str, Any], steps: Any) -> str:
    blocks, footer = _blocks(text, lambda line: bool(re.match(r"[^\s#-]|---", line)))
    header = ""
    while blocks and re.match("---|%", blocks[0].body):
        header += "".join(blocks.pop(0))
    if blocks:
        header, blocks[0] = header + blocks[0].above, blocks[0]._replace(above="")
    sections = {next(iter(_plain(block.body))): block for block in blocks}
    names = [*sections]
    for name in (name for name in _ORDER if name in new and name not in sections):
        later = (n for n, own in enumerate(names) if _ORDER.index(own) > _ORDER.index(name))
        names.insert(next(later, len(names)), name)

    def section(name: str) -> str:
        above, body = sections.get(name, _Block("", ""))
        if name == "steps":
            return above + _steps(body, old.get(name, []), steps)
        if name not in new:
            return above + _with_comments(body, "")
        return above + _rewritten(body, {name: old.get(name)}, {name: new[name]})

    return header + "".join(map(section, names)) + footer


def _steps(body: str, old: list[Any], steps: Sequence[EditedStep]) -> str:
    old = [_named(step) for step in old]
    if body and [(step.keys, step.on) for step in steps] == [(keys, True) for keys in old]:
        return body
    heading, _, rest = body.partition("\n")
    first = re.search(r"(?m)^( *)-", rest)
    margin = first[1] if first else "  "
    if first and re.fullmatch(r"steps:\s*(#.*)?", heading):
        items, _ = _blocks(rest, lambda line: line.startswith(f"{margin}-"))
    else:  # a list in brackets is given a line for each step
        heading = _with_comments(body, "steps:")
        items = [_Block("", _dumped([_bare(own)])) for own in _plain(body or "steps: []")["steps"]]
    if not any(step.on for step in steps):
        heading = re.sub(r"(?m)^steps:", "steps: []", heading)

    def item(step: EditedStep) -> str:
        above, written, before = "", "", None
        if step.origin is not None and old[step.origin].keys() == step.keys.keys():
            (above, written), before = items[step.origin], [old[step.origin]]
        lines = _rewritten(_dedented(written), before, [step.keys])
        start = margin if step.on else f"{margin}# "
        return above + re.sub(r"(?m)^(?=.)", start, lines)

    return f"{heading}\n" + "".join(map(item, steps))


def _blocks(text: str, starts: Callable[[str], bool]) -> tuple[list[_Block], str]:
    """Split text before each line that ``starts`` a block. Also gives any comments at the end."""
    blocks, waiting = list[_Block](), ""
    for line in re.findall(".*\n", text):
        if starts(line):
            blocks.append(_Block(waiting, line))
        elif line.strip()[:1] in ("", "#"):
            waiting += line
            continue
        else:
            blocks[-1] = blocks[-1]._replace(body=blocks[-1].body + waiting + line)
        waiting = ""
    return blocks, waiting


def _dedented(text: str) -> str:
    margin = len(text) - len(text.lstrip(" "))
    return re.sub(rf"(?m)^ {{0,{margin}}}", "", text)


def _rewritten(body: str, old: Any, new: Any) -> str:
    if not body:
        return _dumped([_bare(*new)] if isinstance(new, list) else new)
    if old == new:
        return body
    last = [*_COMMENT.finditer(body)][-1:]
    if body.count("\n") == 1 and last and last[0][1]:  # a line's comment stays at its end
        code = body[: last[0].start()].rstrip()
        first, _, rest = _rewritten(f"{code}\n", old, new).partition("\n")
        return first + body[len(code) :] + rest
    tree = _merged(_yaml().load(body), old, new)
    if isinstance(new, list):
        tree[0] = _bare(tree[0])
    return _with_comments(body, _dumped(tree))


def _merged(written: Any, old: Any, new: Any) -> Any:
    """``written``, changed only where ``new`` differs from ``old``, which is what it means."""
    if old == new:
        return written
    if isinstance(written, dict) and isinstance(old, dict) and isinstance(new, dict):
        for key in [key for key in written if key not in new]:
            del written[key]
        for key, value in new.items():
            written[key] = (
                _merged(written[key], old.get(key, _MISSING), value) if key in written else value
            )
        return written
    if isinstance(written, list) and isinstance(old, list) and isinstance(new, list):
        if len(written) == len(old) == len(new):
            for n, pair in enumerate(zip(old, new, strict=True)):
                written[n] = _merged(written[n], *pair)
            return written
        return [written[old.index(item)] if item in old else item for item in new]
    return new


def _wanted(text: str, old: dict[str, Any], steps: Sequence[EditedStep]) -> list[Any]:
    """The steps that the edited text should have, with unchanged paths as they were written."""
    written, found = _plain(text)["steps"], []
    for keys, origin, _ in (step for step in steps if step.on):
        given = None if origin is None else (_named(written[origin]), _named(old["steps"][origin]))
        found.append(_merged(*given, keys) if given else keys)
    return found


def _named(step: Any) -> dict[str, Any]:
    """A step as a mapping from its name to its keys."""
    return {step: {}} if isinstance(step, str) else {name: step[name] or {} for name in step}


def _bare(step: Any) -> Any:
    """A step as its name alone, if it has no keys."""
    return step if isinstance(step, str) or any(step.values()) else next(iter(step))


def _spelt_out(keys: dict[str, Any]) -> dict[str, Any]:
    return keys | {"steps": [*map(_named, keys["steps"])]}


def _plain(text: str) -> Any:
    root = parse(text, "")
    return root and root.plain()


def _with_comments(old: str, new: str) -> str:
    """``new``, below any comments of ``old`` that it lacks."""
    was, now = ([c.rstrip() for c in _COMMENT.findall(own) if c] for own in (old, new))
    lost = [comment for comment in Counter(was) if not any(comment in own for own in now)]
    return "".join(f"{comment}\n" for comment in lost) + new


def _yaml() -> YAML:
    yaml = YAML()
    yaml.preserve_quotes, yaml.width = True, 4096
    return yaml


def _dumped(value: Any) -> str:
    def styled(part: Any, depth: int) -> Any:
        if not isinstance(part, dict | list):
            return part
        if not isinstance(part, CommentedMap | CommentedSeq):
            part = CommentedMap(part) if isinstance(part, dict) else CommentedSeq(part)
            if depth >= _IN_BRACKETS:
                part.fa.set_flow_style()
        for key in list(part) if isinstance(part, dict) else range(len(part)):
            part[key] = styled(part[key], depth + 1)
        return part

    yaml = _yaml()
    if isinstance(value, dict):
        yaml.indent(sequence=4, offset=2)
    yaml.dump(styled(value, 0), text := io.StringIO())
    return text.getvalue()
