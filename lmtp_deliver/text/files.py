"""Read a text file however an editor has saved it."""

import codecs
import re
from pathlib import Path

from lmtp_deliver.errors import SettingsError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(start: bytes) -> str:
    """How an editor saved a file that begins with ASCII, judged by its first bytes."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    shape = re.sub(rb"[^\0]", b"x", start[:4])
    return {b"x\0x\0": "utf-16-le", b"\0x\0x": "utf-16-be"}.get(shape, "utf-8-sig")


def read_text(path: Path) -> str:
    """A file as people save it: with any line ending, and perhaps a byte-order mark."""
    data = path.read_bytes()
    try:
        text = data.decode(encoding := encoding_of(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SettingsError(f"{path}, line {line}: not valid text; save it as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text)
