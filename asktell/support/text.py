"""Users' text: reading it from files, and making it safe to show."""

import codecs
import unicodedata

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a\0"))
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Control codes, marks that reorder or hide text, halves of surrogate pairs, and line breaks.
_ACTIVE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # part of ordinary words in several scripts, and of emoji


def marked_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if the bytes show it: by a byte-order mark, or by their many zeros."""
    encoding = next((each for mark, each in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and (head := content[:1000]).count(0) > len(head) // 8:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return encoding


def printable(text: str) -> str:
    """Escape, as Python does, each character that would act on a terminal instead of showing."""
    if text.isprintable():
        return text
    return "".join(ascii(each)[1:-1] if _acts(each) else each for each in text)


def _acts(character: str) -> bool:
    is_active = unicodedata.category(character) in _ACTIVE or character in "\ufffe\uffff"
    return is_active and character not in _JOINERS
