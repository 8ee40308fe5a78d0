"""Text headers, as people and Windows programs really save them."""

import codecs
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

from napari_morphflow.io.readers.checks import UnreadableFile

Value = TypeVar("Value")

MAX_HEADER_BYTES = 16 * 2**20
QUOTES = "\"'“”‘’ "
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile(r"\r*\n|\r")


def wide_encoding(content: bytes) -> str | None:
    """Return the encoding of text in UTF-16 or UTF-32, with or without a byte-order mark."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    zeros = "".join("x" if byte else "0" for byte in content[:4])
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def decode_lines(content: bytes) -> list[str]:
    """Split text in any common encoding into trimmed lines."""
    return [line.strip() for line in untrimmed_lines(content)]


def untrimmed_lines(content: bytes) -> list[str]:
    try:
        text = content.decode(wide_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page. Only names can come out wrong.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = re.sub("[\ufeff\u200b\x1a\0]", "", text).replace("\xa0", " ")
    return _LINE_END.split(text)


def read_lines(path: Path) -> list[str]:
    if path.stat().st_size > MAX_HEADER_BYTES:
        raise UnreadableFile(path, "it is too large to be a text header. Check the file's name.")
    return decode_lines(path.read_bytes())


def read_leading_lines(path: Path, last_line: bytes) -> tuple[list[str], int]:
    """Read a header that voxels may follow, up to the first match of the pattern `last_line`.

    Returns its lines, and the byte at which the voxels start.
    """
    with open(path, "rb") as file:
        content = file.read(MAX_HEADER_BYTES)
    # No voxels survive in a file that was saved as UTF-16.
    end = None if wide_encoding(content) else re.search(last_line, content, re.IGNORECASE)
    length = end.end() if end else len(content)
    return decode_lines(content[:length]), length


def parse_number(text: str) -> float:
    """Read one number, which may have a decimal comma."""
    return float(text.replace(",", ".").replace("\u2212", "-"))


def has_ambiguous_comma(text: str) -> bool:
    """Tell whether a number such as "1,500" is 1500 to some and 1.5 to others."""
    return re.fullmatch(r"[-+\u2212]?[1-9]\d{0,2},\d{3}", text.strip()) is not None


def split_numbers(text: str) -> list[str]:
    """Split "0,5 0,5 1", "0.5, 0.5, 1" and "0.5,0.5,1" alike."""
    words = [word.rstrip(",") for word in re.split(r"[\s;]+", text) if word.rstrip(",")]
    return words[0].split(",") if len(words) == 1 and words[0].count(",") > 1 else words


def normal_key(key: str) -> str:
    return "".join(key.split()).strip("\"'").casefold().replace("μ", "u")


class Fields:
    """The `key = value` lines of a header, or of one section. Keys ignore case and spaces."""

    def __init__(self, path: Path, title: str = "") -> None:
        self.path = path
        self.title = title
        self._values: dict[str, str] = {}

    def first_of(self, *keys: str) -> str:
        """Return the first of these keys that is there, or else the first of all."""
        return next((key for key in keys if key in self), keys[0])

    def add(self, line: str, separator: str = "=") -> None:
        key, found, value = line.partition(separator)
        if found and not line.startswith(("#", ";")):
            self._values[normal_key(key)] = value.strip()

    def __contains__(self, key: str) -> bool:
        return bool(self._values.get(normal_key(key)))

    def text(self, key: str, default: str | None = None) -> str:
        if key in self:
            return self._values[normal_key(key)]
        if default is None:
            where = f" under [{self.title}]" if self.title else ""
            raise UnreadableFile(
                self.path, f"the header lacks {key!r}{where}. Add it, or export the scan again."
            )
        return default

    def word(self, key: str, default: str | None = None) -> str:
        """Return a value without quotes or a comment after it."""
        return re.sub(r"\s+(#|;\s*[^\d\s]|//).*", "", self.text(key, default)).strip(QUOTES)

    def numbers(self, key: str, count: int) -> list[float]:
        try:
            numbers = [parse_number(word) for word in split_numbers(self.word(key))]
        except UnreadableFile:
            raise
        except ValueError:
            numbers = []
        if len(numbers) != count:
            raise self.wrong(key, "a number" if count == 1 else f"{count} numbers")
        return numbers

    def integers(self, key: str, count: int) -> list[int]:
        numbers = self.numbers(key, count)
        # "1,000" and "2.000" are a thousand or two to some, and one or two to others.
        grouped = re.search(r"\d[.,]\d{3}(?![\d.,])", self.word(key)) and count == 1
        if grouped or not all(number.is_integer() for number in numbers):
            raise self.wrong(key, "whole numbers, written in digits alone")
        return [int(number) for number in numbers]

    def integer(self, key: str, default: int | None = None) -> int:
        return self.integers(key, 1)[0] if default is None or key in self else default

    def choice(self, key: str, choices: Mapping[str, Value], default: str | None = None) -> Value:
        word = normal_key(self.word(key, default))
        for name, value in choices.items():
            if normal_key(name) == word:
                return value
        raise self.wrong(key, f"one of {', '.join(choices)}")

    def wrong(self, key: str, expected: str) -> UnreadableFile:
        return UnreadableFile(
            self.path,
            f"{key} is {self.text(key)[:80]!r}, but must be {expected}. "
            "Correct the header, or export the scan in another form.",
        )


class Sections:
    """A header of [sections], which .vgi files group further under {titles}."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._sections: dict[tuple[str, str], Fields] = {}
        group, fields = "", Fields(path)
        for line in read_lines(path):
            if title := re.match(r"\{([^}]*)\}", line):
                group, fields = normal_key(title[1]), Fields(path)
            elif title := re.match(r"\[([^\]]*)\]", line):
                key = (group, normal_key(title[1]))
                fields = self._sections.setdefault(key, Fields(path, title[1]))
            else:
                fields.add(line)

    def all(self, title: str, group: str = ".*") -> list[Fields]:
        """Return the sections that match two patterns, which are in lower case without spaces."""
        return [
            fields
            for (its_group, its_title), fields in self._sections.items()
            if re.fullmatch(title, its_title) and re.fullmatch(group, its_group)
        ]

    def first(self, title: str, group: str = ".*") -> Fields:
        """Return the first section of this title, or an empty one."""
        return next(iter(self.all(normal_key(title), group)), Fields(self.path, title))


def fold_name(name: str) -> str:
    """Return a file name as Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()
