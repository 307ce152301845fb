"""Decodes and compares user-written text, whichever editor or spreadsheet saved it."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

from redouble.simulators.errors import SetupError

WINDOWS_1252 = "cp1252"
# A program's log may contain zero bytes, which would be detected as UTF-16 without a BOM.
_OUTPUT_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32", WINDOWS_1252)
_FILE_ENCODINGS = (*_OUTPUT_ENCODINGS, "utf-16-le", "utf-16-be")


def read_text(path: str | PathLike[str], *, max_bytes: int | None = None) -> str:
    """Return the text of a file, with "\\n" line ends and no byte-order mark.

    Raises SetupError if the file is unreadable, not text, or over `max_bytes`.
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(-1 if max_bytes is None else max_bytes + 1)
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.") from None
    if max_bytes is not None and len(data) > max_bytes:
        raise SetupError(f"{path} is larger than the limit of {max_bytes:,} bytes.")
    if "\0" in (text := decode_text(data, _FILE_ENCODINGS)):
        raise SetupError(f"{path} is not a text file.")
    return text


def decode_text(data: bytes, encodings: Sequence[str] = _OUTPUT_ENCODINGS) -> str:
    """Return the text of `data`, with "\\n" line ends. Invalid bytes become U+FFFD."""
    text = data.decode(detect_encoding(data, encodings), "replace")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def detect_encoding(data: bytes, encodings: Sequence[str] = _FILE_ENCODINGS) -> str:
    """Return the codec of `data`, one of `encodings`. Binary data counts as UTF-8."""
    # chardet takes valid UTF-8 for UTF-8. charset-normalizer ranks it against Windows-1252 by
    # letter statistics, and garbles short headers such as "T [°C]".
    import chardet

    detection = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=encodings, compat_names=False
    )
    return detection["encoding"] or "utf-8"


def normalise_text(text: str) -> str:
    """Return `text` with its case, whitespace and Unicode form normalised."""
    return " ".join(normalise_unicode(text).casefold().split())


def normalise_unicode(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\u200b", "").replace("\ufeff", "").strip()


def is_numeral(text: str) -> bool:
    with suppress(ValueError):
        return "_" not in text and math.isfinite(float(text))
    return False


def find_label_index(cell: object, labels: Sequence[str]) -> int | None:
    """Return the index of the label that `cell` matches, or None unless exactly one does.

    A spreadsheet pads labels, capitalises "true", turns 1.0 into 1, and 0.5 into 0,5.
    """
    for normalise in (str, normalise_text, _parse_label):
        key = normalise(str(cell))
        matches = [index for index, label in enumerate(labels) if normalise(label) == key]
        if len(matches) == 1:
            return matches[0]
    return None


def _parse_label(text: str) -> str | float:
    number = text if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text) else text.replace(",", ".")
    return float(number) if is_numeral(number) else text
