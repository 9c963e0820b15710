"""Any text, as lines that Pillow's bundled font can draw within a width."""

import unicodedata
from functools import cache

from PIL import ImageFont

SIZE = 16
LINE = 22  # pixels from one line to the next
_LONGEST = 600  # characters; no more could fit
_GAP = "..."


@cache
def font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(SIZE)


def shortened(text: str, most: int) -> str:
    """Shorten text in its middle, because names and settings differ at their ends."""
    return text if len(text) <= most else text[: most // 2] + _GAP + text[len(text) - most // 2 :]


def fitted(text: str, width: int) -> str:
    """Text as one line that fits in ``width`` pixels, shortened if need be."""
    text = _drawable(text)
    lines = (shortened(text, most) for most in range(min(len(text), width // 3), 0, -1))
    return next((line for line in lines if font().getlength(line) <= width), "")


def wrapped(text: str, width: int) -> list[str]:
    lines: list[str] = []
    for word in _drawable(text).split():
        if lines and font().getlength(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(fitted(word, width))
    return lines


def _drawable(text: str) -> str:
    return "".join(map(_spelt, unicodedata.normalize("NFC", shortened(text, _LONGEST))))


@cache
def _spelt(character: str) -> str:
    """The character if the font has it; or else its plain letter, or its escape."""
    if character.isprintable() and (character.isascii() or _ink(character) != _ink("\uffff")):
        return character
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return plain if plain and plain.isprintable() else ascii(character)[1:-1]


def _ink(character: str) -> bytes:
    return bytes(font().getmask(character))
