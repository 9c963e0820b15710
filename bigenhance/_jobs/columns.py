"""A list's columns that are named like keys of ``--set``, and their cells as ``KEY=VALUE``."""

import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from functools import cache
from math import inf
from typing import Any

from bigenhance._config.cluster import Config
from bigenhance._config.hints import did_you_mean
from bigenhance._config.load import changed
from bigenhance._config.parse import NUMBER
from bigenhance._config.pipeline import Input, Output, Pipeline, Temporal
from bigenhance._config.schema import Schema, branches, is_named_file, schema_of
from bigenhance._errors import InputError
from bigenhance._jobs.lists import Row, Table
from bigenhance.steps._registry import STEPS
from bigenhance.steps._shared.base import Keys, Step

_SECTIONS: dict[str, type[Keys]] = {"input": Input, "output": Output, "temporal": Temporal}
_OF_THE_BATCH = {
    "input.path": "Call the column 'input'",
    "output.path": "Call the column 'output'",
    "input.sequence": "Give it with --set",
}
_CLOSE = 0.8  # the likeness of a mistyped name to the real one
_DASHES = dict.fromkeys(map(ord, "\N{MINUS SIGN}\N{EN DASH}"), "-")
# As spreadsheets write them in the most common languages, and as people do.
_SWITCHES = dict.fromkeys(("true", "yes", "y", "on", "1", "wahr", "vrai", "verdadero"), "true")
_SWITCHES |= dict.fromkeys(("false", "no", "n", "off", "0", "falsch", "faux", "falso"), "false")


@dataclass(frozen=True)
class _Column:
    heading: str
    key: str
    schema: Schema


@dataclass(frozen=True)
class RowSettings:
    """What a row sets. Rows with the same cells share one."""

    overrides: tuple[str, ...]  # as KEY=VALUE
    pipeline: Pipeline


def settings_of(rows: Sequence[Row], pipeline: Pipeline) -> list[RowSettings]:
    """The settings of each row of one list. Raises for a bad heading or cell."""
    table = rows[0].table
    columns = _columns(table, pipeline)
    known: dict[tuple[str, ...], RowSettings] = {}
    found = []
    for row in rows:
        cells = tuple(row.cells[at] if at < len(row.cells) else "" for at in columns)
        if cells not in known:
            given = zip(columns.values(), cells, strict=True)
            known[cells] = _loaded(row, [pair for pair in given if pair[1]], pipeline)
        found.append(known[cells])
    return found


def _loaded(row: Row, cells: list[tuple[_Column, str]], pipeline: Pipeline) -> RowSettings:
    line = f"{row.table.path}:{row.line}"
    places = {}
    for column, cell in cells:
        place = f"{line}, column '{column.heading}'"
        try:
            places[f"{column.key}={_value(cell, column.schema, row.table)}"] = place
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    try:
        return RowSettings(tuple(places), changed(pipeline, [*places]) if places else pipeline)
    except InputError as error:
        message = str(error)
    for override, place in places.items():
        if message.startswith(start := f"--set {override}:"):
            raise InputError(f"{place}:{message.removeprefix(start)}")
    headings = ", ".join(f"'{column.heading}'" for column, _ in cells)
    raise InputError(f"{line}, with the cells of {headings}: {message}")


# --- Headings ---


def _columns(table: Table, pipeline: Pipeline) -> dict[int, _Column]:
    """The columns that set keys, by their positions."""
    found: dict[int, _Column] = {}
    taken: dict[str, str] = {}
    for at, heading in enumerate(table.headings):
        try:
            if at in table.paths or not (column := _column(heading, pipeline)):
                continue
            if (same := _by_number(column.key, pipeline)) in taken:
                raise InputError(f"sets the same key as '{taken[same]}'. Keep one of them")
        except InputError as error:
            raise InputError(f"{table.path}:{table.line}: the column '{heading}' {error}") from None
        found[at], taken[same] = column, heading
    return found


def _by_number(key: str, pipeline: Pipeline) -> str:
    first, _, rest = key.partition(".")
    numbers = (n for n, step in enumerate(pipeline.steps) if step.name == first)
    return next((f"steps.{n}.{rest}" for n in numbers), key)


def _column(heading: str, pipeline: Pipeline) -> _Column | None:
    """None for a column of the user's own."""
    text = re.sub(r"\[([0-9]+)\]", r".\1", _plain(heading).casefold())
    parts = [re.sub(r"[\s-]+", "_", part.strip()) for part in text.split(".")]
    keys = _keys(tuple(type(step) for step in pipeline.steps))
    if parts[0] == "steps" and len(parts) > 3 and _names_step(parts[1], parts[2], pipeline):
        del parts[2]
    if (key := ".".join(parts)) in _OF_THE_BATCH:
        raise InputError(f"names a key that is not set by row. {_OF_THE_BATCH[key]}")
    if key in keys:
        return _Column(heading, key, keys[key])
    if advice := _mistake(key, keys, pipeline):
        raise InputError(f"is no key of the pipeline. {advice} If it is your own, rename it")
    return None


def _names_step(number: str, name: str, pipeline: Pipeline) -> bool:
    return (number, name) in ((str(n), step.name) for n, step in enumerate(pipeline.steps))


@cache
def _keys(steps: tuple[type[Step], ...]) -> dict[str, Schema]:
    """The schema of each key that a row may set. A step that occurs twice goes by number alone."""
    models = _SECTIONS | {step.name: step for step in steps if steps.count(step) == 1}
    models |= {f"steps.{n}": step for n, step in enumerate(steps)}
    every = (found for name, model in models.items() for found in _below(name, schema_of(model)))
    return dict(every)


def _below(path: str, schema: Schema) -> Iterator[tuple[str, Schema]]:
    for option in branches(schema):
        for name, inner in option.get("properties", {}).items():
            is_path = name == "file" and is_named_file(option)
            yield f"{path}.{name}", {"type": option["type"]} if is_path else inner
            yield from _below(f"{path}.{name}", inner)
        for n in range(option.get("maxItems", 0)):
            yield f"{path}.{n}", option.get("items") or option["prefixItems"][n]


def _mistake(key: str, keys: dict[str, Schema], pipeline: Pipeline) -> str | None:
    """Advice, if a heading that is no key was probably meant as one."""
    names = [step.name for step in pipeline.steps]
    first, dot, rest = key.partition(".")
    if not (dot and rest):  # such as "unfade strength", but not "input range" or "output quality"
        joined = {re.sub(r"[._]", "", own): own for own in keys if own.split(".")[0] in names}
        meant = joined.get(re.sub(r"[\W_]", "", key))
        return meant and f"Did you mean '{meant}'?"
    if names.count(first) > 1:
        numbered = (f"'steps.{n}.{rest}'" for n, name in enumerate(names) if name == first)
        return f"It has {names.count(first)} such steps: write {' or '.join(numbered)}."
    if first in STEPS and first not in names:
        return f"It has no step '{first}'. Its steps are: {', '.join(names) or 'none'}."
    if first in Config.model_fields:
        return "A config is the same for every row: give it with -c or --set."
    if first in (*_SECTIONS, *names, "steps", "shots"):
        own = [name for name in keys if name.startswith(f"{first}.")]
        ends = [name.removeprefix(f"{first}.") for name in own]
        hint = did_you_mean(rest, ends).replace("'", f"'{first}.", 1)
        return hint or f"The keys that a row can set there are: {', '.join(own) or 'none'}."
    for close in get_close_matches(key, keys, 1, _CLOSE):
        if get_close_matches(first, [close.partition(".")[0]], 1, 0.6):
            return f"Did you mean '{close}'?"
    return None


# --- Cells ---


def _plain(text: str) -> str:
    """Text with ordinary spaces and minus signs, and nothing invisible."""
    text = unicodedata.normalize("NFKC", text).translate(_DASHES)
    return "".join(c for c in text if unicodedata.category(c) != "Cf").strip()


def _value(cell: str, schema: Schema, table: Table) -> str:
    """A cell as YAML. What is not understood passes as it is, to be refused with the key's rule."""
    options, text = branches(schema), _plain(cell).removeprefix("'")
    kinds = [option.get("type") for option in options]
    words = [own for option in options for own in option.get("enum", [option.get("const")])]
    for word in [*words, *["null"] * ("null" in kinds)]:
        if isinstance(word, str) and word.casefold() == text.casefold():
            return word
    if "boolean" in kinds and text.casefold() in _SWITCHES:
        return _SWITCHES[text.casefold()]
    if text.startswith("{"):
        return text
    is_timeline = any(option.get("pattern") == r"\." for option in options)
    if any(map(is_named_file, options)) or (is_timeline and re.search(r"\.[^\W\d]", text)):
        return _quoted(str(table.file(cell)))
    if number := _number(text, options, table):
        return number
    arrays = (option for option in options if option.get("type") == "array")
    schemas = (array.get("items") or array["prefixItems"][0] for array in arrays)
    if inner := [option for schema in schemas for option in branches(schema)]:
        items = _items(text, [option.get("type") for option in inner], table)
        numbers = [_number(item, inner, table) for item in items]
        if len(items) > 1 or text.startswith("[") or any(numbers):
            each = zip(numbers, items, strict=True)
            return f"[{', '.join(number or _quoted(item) for number, item in each)}]"
    return _quoted(text)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _items(text: str, kinds: list[Any], table: Table) -> list[str]:
    """Commas part a list's items, unless semicolons or spaces do and the commas may be decimal."""
    text = text.strip("[]() ")
    if ";" in text or "string" in kinds:
        return [item.strip(" '\"") for item in text.split(";" if ";" in text else ",")]
    spaced = re.split(r",?\s+", text)
    has_decimals = "number" in kinds and table.separator != ","
    if has_decimals and len(spaced) > 1 and all(item.count(",") < 2 for item in spaced):
        return spaced
    return re.findall(r"[^,\s]+", text)


def _number(text: str, options: list[Schema], table: Table) -> str | None:
    """1.0 is made whole only where no fraction is allowed: ``unfade.neutral`` tells them apart."""
    kinds = [option.get("type") for option in options]
    if "number" not in kinds and "integer" not in kinds:
        return None
    is_share, is_whole = text.endswith("%"), "number" not in kinds
    digits = text.removesuffix("%").strip()
    if grouped := re.fullmatch(r"[-+]?[1-9][0-9]{0,2}([ ',.])([0-9]{3})(\1[0-9]{3})*", digits):
        mark, whole = grouped[1], digits.replace(grouped[1], "")
        is_decimal = mark == ("," if table.separator == ";" else ".")  # as is usual in such files
        if mark in " '" or grouped[3] or (is_whole and not is_decimal and grouped[2] != "000"):
            digits = whole
        elif not is_decimal and _allows(options, float(whole)):
            decimal = digits.replace(mark, ".")
            raise InputError(f"{text} may be read in two ways. Write {whole} or {decimal}0")
    digits = digits.replace(",", ".")
    if not re.fullmatch(NUMBER, digits) or abs((number := Decimal(digits)).adjusted()) > 99:
        return None
    if is_share and any("%" in option.get("pattern", "") for option in options):
        return f"{digits}%"
    if is_share and _allows(options, 2):  # it is no fraction, and may be in per cent itself
        raise InputError(f"{text} may mean {digits} or {number / 100}. Write the number alone")
    if is_share:
        return str(number / 100)
    return str(int(number)) if is_whole and number == int(number) else digits


def _allows(options: list[Schema], number: float) -> bool:
    numeric = (option for option in options if option.get("type") in ("number", "integer"))
    bounds = (own.get("maximum") or own.get("exclusiveMaximum") or inf for own in numeric)
    return any(abs(number) <= bound for bound in bounds)
