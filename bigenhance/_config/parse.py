"""From YAML text to nodes, by the 1.2 core schema.

Only ruamel.yaml's events are used. Its constructors, which act on tags and read dates, never run.
"""

import re
import unicodedata
from dataclasses import replace
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import ReaderError

from bigenhance._config.tree import Node

NUMBER = r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?"
NO_SPACE = r"[A-Za-z_]{2,}:[^\s/\\:]"

# What comes before a value: a colon, a dash, or a list's bracket or comma with no key after it.
_BEFORE_A_VALUE = re.compile(r"""[:-]\s|":|[\[,](?!\s*(\]|["']?\w+["']?:))""")
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_ODD_SPACE = r"[\xa0\u2000-\u200f\u202f\u205f\u2060\u3000\ufeff]"
_CURLY_QUOTE = r"[\u2018-\u201f\xab\xbb]"
_BACKSLASH = "a backslash between double quotes starts an escape. Use single quotes, or '/'."

# Common mistakes that explain a syntax error on or just below their line.
_SLIPS = {
    r"^\s*```": "this line is a Markdown fence, not YAML. Delete it.",
    r"\t": "YAML does not allow a tab here. Use spaces.",
    _ODD_SPACE: "this line has a no-break or invisible space. Retype it as a plain space.",
    _CURLY_QUOTE: "this line has curly quotes. Use straight ones.",
    r'"[^"]*\\(?![\\"])|\\"\s*[,}]?\s*$': _BACKSLASH,
    rf"^[\s-]*{NO_SPACE}": "a colon needs a space after it, as in 'alpha: 5'.",
    r"^[\s-]*\w+\s*=": "YAML has no '='. Write 'key: value'.",
    r"^\s*(-[A-Za-z]|[\u2013\u2014\u2022])": "a list item starts with a plain '-' and a space.",
}


def parse(text: str, source: str, *, numbered: bool = True) -> Node | None:
    """The one document in `text`, if there is one. `numbered` gives its nodes line numbers."""
    # Parsing up to the limit takes seconds, so a text with too many values is refused by a count.
    Node(None, source).within_limits(0, sum(1 for _ in _BEFORE_A_VALUE.finditer(text)))
    return _Parser(text, source, numbered).document()


def _core_value(text: str) -> Any:
    """What an unquoted scalar means (YAML 1.2, section 10.3.2)."""
    if text in ("", "~", "null", "Null", "NULL"):
        return None
    if text in ("true", "True", "TRUE", "false", "False", "FALSE"):
        return text[0] in "tT"
    # The bound on digits stays under Python's own limit for converting integers.
    if re.fullmatch(r"[-+]?[0-9]{1,100}", text):
        return int(text)
    if re.fullmatch(r"0o[0-7]{1,100}|0x[0-9a-fA-F]{1,100}", text):
        return int(text, 0)
    if re.fullmatch(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)", text):
        return float(text.replace(".", ""))
    return float(text) if re.fullmatch(NUMBER, text) else text


class _Parser:
    def __init__(self, text: str, source: str, numbered: bool) -> None:
        self.text, self.source, self.numbered = text, source, numbered
        self.events = YAML(typ="safe", pure=True).parse(text)
        self.anchors: dict[str, Node | None] = {}
        self.line = self.values = 0

    def at(self, line: int, value: Any = None) -> Node:
        return Node(value, self.source, line + 1 if self.numbered else None)

    def next(self) -> Any:
        try:
            event = next(self.events)
        except MarkedYAMLError as error:
            raise self.syntax_error(error) from None
        except ReaderError as error:
            raise self.at(self.text.count("\n", 0, error.position)).error(
                f"YAML does not allow the control character U+{error.character:04X}. Delete it."
            ) from None
        except (AssertionError, OverflowError, ValueError):
            # ruamel.yaml raises these for an unknown version and for escapes beyond Unicode.
            raise self.at(self.line).error(
                "this is not YAML 1.2. Check any %YAML line, and backslashes in double quotes."
            ) from None
        self.line = event.start_mark.line
        return event

    def syntax_error(self, error: MarkedYAMLError) -> Exception:
        lines = self.text.split("\n")
        line = min(error.problem_mark.line, len(self.text.rstrip().split("\n")) - 1)
        context = error.context or ""
        if error.context_mark and "block" not in context:
            start = min(error.context_mark.line, line)
        else:
            start = line
        for suspect in (line, start, max(line - 1, 0)):
            uncommented = re.sub(r"(^|\s)#.*", r"\1", lines[suspect][:500])
            for pattern, message in _SLIPS.items():
                if re.search(pattern, uncommented):
                    return self.at(suspect).error(message)
        if "quoted" in context:
            fix = "Close the quote"
        elif "flow" in context:
            fix = "Check that each bracket is closed, with commas between the items"
        elif "simple key" in context:
            fix = "Write 'key: value'"
        else:
            fix = "Check the indentation and colons here and just above; quote text with symbols"
        return self.at(start).error(f"{lines[start].strip()[:60]!r} is not valid YAML. {fix}.")

    def document(self) -> Node | None:
        found = None
        while not isinstance(event := self.next(), events.StreamEndEvent):
            if isinstance(event, events.DocumentStartEvent):
                node = self.node(self.next(), 0)
                # A stray '---' opens an empty document, which loses nothing.
                if node.value is None:
                    continue
                if found:
                    raise self.at(event.start_mark.line).error(
                        "a second document starts here. Remove the '---', or use two files."
                    )
                found = node
        return found

    def node(self, event: Any, above: int) -> Node:
        here = self.at(event.start_mark.line).within_limits(above, self.values)
        self.values += 1
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise here.error(
                    f"'*{event.anchor}' has no anchor '&{event.anchor}' before it. "
                    "If it is text, put it in quotes."
                )
            if (shared := self.anchors[event.anchor]) is None:
                raise here.error(f"'*{event.anchor}' is inside its own anchor. Write it out.")
            used = replace(here, value=shared.value).within_limits(above, self.values)
            self.values += used.size
            return used
        is_scalar = isinstance(event, events.ScalarEvent)
        if event.tag and not (is_scalar and event.tag in _TEXT_TAGS):
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            raise here.error(f"the tag {tag!r} is not supported. Write the plain value.")
        if event.anchor:
            self.anchors[event.anchor] = None
        if is_scalar:
            value = self.scalar(event, here)
        elif isinstance(event, events.MappingStartEvent):
            value = self.mapping(above + 1)
        else:
            value = []
            while not isinstance(item := self.next(), events.SequenceEndEvent):
                value.append(self.node(item, above + 1))
        node = replace(here, value=value)
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def scalar(self, event: Any, here: Node) -> Any:
        text = event.value
        if event.style == '"':
            # "D:\new\take.tif" is valid YAML, but holds a newline and a tab.
            written = self.text[event.start_mark.index : event.end_mark.index]
            if "\\" in re.sub(r'\\([\\"/\n]|u[0-9a-fA-F]{4})', "", written):
                raise here.error(_BACKSLASH)
            # JSON writers spell a character beyond U+FFFF as two escapes.
            return text.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")
        if event.style or event.tag:
            return text
        if odd := re.search(rf"(?<!\w){_ODD_SPACE}|{_ODD_SPACE}(?!\w)", text):
            raise here.error(
                f"{text[:60]!r} has a {unicodedata.name(odd[0]).lower()} (U+{ord(odd[0]):04X}). "
                "Retype it as a plain space, or quote the text if it belongs there."
            )
        if re.match(_CURLY_QUOTE, text):
            raise here.error(f"{text[:60]} has curly quotes. Use straight ones.")
        return _core_value(text)

    def mapping(self, above: int) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        while not isinstance(event := self.next(), events.MappingEndEvent):
            key = self.node(event, above)
            if not isinstance(event, events.ScalarEvent):
                raise key.error("a key must be a plain name. Put text with brackets in quotes.")
            name = event.value
            self.values -= 1  # a key is not a value
            if name in entries:
                first = f", here and on line {entries[name].line}" if self.numbered else ""
                raise key.error(f"{name[:60]!r} is given twice{first}. Keep one.")
            # The key's line is the one to show: a nested value starts further down.
            entries[name] = replace(key, value=self.node(self.next(), above).value)
        if merge := entries.pop("<<", None):
            for other in merge.value if isinstance(merge.value, list) else [merge]:
                if not isinstance(other.value, dict):
                    raise merge.error("'<<' merges keys. Give it an alias, as in '<<: *name'.")
                entries = other.value | entries
        return entries
