"""Verify a whole message with dkimpy alone, as a second opinion on what the store gives back."""

import re
from typing import Any, NamedTuple

from lmtp_deliver.dkim.keys import Lookup
from lmtp_deliver.errors import AgentError
from lmtp_deliver.text.charsets import decode_bytes


class Verdict(NamedTuple):
    """The result for one DKIM-Signature field."""

    domain: str
    selector: str
    problem: str | None
    """Why the signature fails, or None if it passes."""


def verify(message: bytes, lookup: Lookup) -> list[Verdict]:
    """Return a verdict for each signature of the message, in the order of its header."""
    import dkim

    def find_key(name: bytes, **_: Any) -> bytes:
        record = lookup(name.decode())
        if record is None:
            raise LookupError(f"no key at {name.decode()}")
        return record

    try:
        verifier = dkim.DKIM(message)
    except (dkim.MessageFormatError, IndexError) as error:
        raise AgentError(f"the header is too malformed to verify: {error}") from None
    verdicts = []
    signatures = [value for name, value in verifier.headers if name.lower() == b"dkim-signature"]
    for number, signature in enumerate(signatures):
        try:
            passes = verifier.verify(number, find_key)
            problem = None if passes else "the signature does not match"
        except Exception as error:  # dkimpy raises errors of all kinds on malformed signatures.
            problem = str(error) or repr(error)
        domain = _tag_value(signature, b"d")
        selector = _tag_value(signature, b"s")
        verdicts.append(Verdict(domain, selector, problem))
    return verdicts


def _tag_value(signature: bytes, tag: bytes) -> str:
    match = re.search(rb"(?:^|;)\s*%s\s*=\s*([^;\s]*)" % tag, signature)
    return decode_bytes(match[1]) if match else ""
