"""The modified UTF-7 of mailbox names (RFC 3501 5.1.3)."""

import base64
import re

_LAST_BASE64_DIGITS = b"+,"  # Modified base64 has "," in place of "/".


def encode(name: str) -> str:
    """Return a mailbox name in modified UTF-7."""
    return re.sub(r"[^ -~]+", _encode_run, name.replace("&", "&-"))


def decode(name: str) -> str:
    """Decode a mailbox name. Text that was never encoded, such as R&D-2020, stays as it is."""
    return re.sub(r"&([A-Za-z0-9+,]*)-", _decode_run, name)


def _encode_run(run: re.Match[str]) -> str:
    digits = base64.b64encode(run[0].encode("utf-16-be"), _LAST_BASE64_DIGITS)
    return "&" + digits.decode().rstrip("=") + "-"


def _decode_run(run: re.Match[str]) -> str:
    digits = run[1]
    if not digits:
        return "&"
    try:
        return base64.b64decode(digits + "==", _LAST_BASE64_DIGITS).decode("utf-16-be")
    except ValueError:
        return run[0]
