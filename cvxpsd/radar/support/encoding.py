"""Text as editors and spreadsheets save it, and as a terminal can safely show it."""

from typing import Any

import chardet

_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def decode(raw: bytes) -> str:
    """Unicode, with or without a byte-order mark, or else Windows-1252."""
    guess = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)
    return raw.decode(guess["encoding"] or "utf-8")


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
