"""Text as editors and spreadsheets save it, and as a terminal can safely show it."""

import codecs
from typing import Any


def decode(raw: bytes) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, or else Windows-1252."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    even = raw[:400:2].count(0)
    odd = raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) / 4 and min(even, odd) < max(even, odd) / 8:
        return raw.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def as_text(value: Any) -> str:
    """Of an attribute, which a file may hold as bytes or in an array of one. None is empty."""
    while isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        value = value[0] if len(value) else None
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str) and not value.isascii():  # h5py passes bad UTF-8 on as surrogates
        value = value.encode(errors="surrogateescape")
    return decode(value) if isinstance(value, bytes) else "" if value is None else str(value)
