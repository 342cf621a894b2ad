"""Text files as people save them."""

import codecs
import math
import re
from pathlib import Path

from torchqmc.errors import InputError

LARGEST_FILE = 1 << 30


def read_text(path: Path) -> str:
    """In UTF-8, -16, -32 or a Windows code page, with any line ending and any kind of space."""
    try:
        if path.stat().st_size > LARGEST_FILE or not path.is_file():
            raise InputError(f"'{path}' is not a file of at most {LARGEST_FILE >> 20} MB.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"[^\S\n\t]", " ", re.sub("[\ufeff\u200b\x1a]", "", text))


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8" if b"\0" not in data[:2] else "utf-16-le" if data[0] else "utf-16-be"


def read_number(word: str) -> float | None:
    """A finite number, also with Fortran's exponent D, or None."""
    try:
        number = float(word.lower().replace("d", "e"))
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in word else None
