"""The modified UTF-7 of mailbox names (RFC 3501 5.1.3)."""

import base64
import re


def encode(name: str) -> str:
    return re.sub(r"[^ -~]+", _shifted, name.replace("&", "&-"))


def decode(name: str) -> str:
    """What was never encoded, such as R&D-2020, stays as it is."""
    return re.sub(r"&([A-Za-z0-9+,]*)-", _unshifted, name)


def _shifted(found: re.Match[str]) -> str:
    return f"&{base64.b64encode(found[0].encode('utf-16-be'), b'+,').decode().rstrip('=')}-"


def _unshifted(found: re.Match[str]) -> str:
    try:
        return base64.b64decode(found[1] + "==", b"+,").decode("utf-16-be") or "&"
    except ValueError:
        return found[0]
