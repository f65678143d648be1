"""Read a text file however an editor has saved it."""

import codecs
import re
from pathlib import Path

from lmtp_deliver.errors import SettingsError

# UTF-32 is tried first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(start: bytes) -> str:
    """Guess a file's encoding from its first bytes. The file's text must begin with ASCII.

    Whatever is neither UTF-16 nor UTF-32 is reported as "utf-8-sig".
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the NUL byte that goes with each ASCII character.
    nul_pattern = re.sub(rb"[^\0]", b"x", start[:4])
    if nul_pattern == b"x\0x\0":
        return "utf-16-le"
    if nul_pattern == b"\0x\0x":
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """Return a file's text, without a byte-order mark and with every line ending turned into LF.

    Raises SettingsError, with the line number, if the file is not valid in its encoding.
    """
    data = path.read_bytes()
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise SettingsError(f"{path}, line {line}: not valid text; save it as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text)
