"""Verify a whole message with dkimpy alone, as a second opinion on what the store gives back."""

import re
from typing import Any, NamedTuple

from lmtp_deliver.dkim.keys import Lookup
from lmtp_deliver.errors import AgentError
from lmtp_deliver.text.charsets import decode_bytes


class Verdict(NamedTuple):
    domain: str
    selector: str
    problem: str | None


def verify(message: bytes, lookup: Lookup) -> list[Verdict]:
    import dkim

    def find_key(name: bytes, **_: Any) -> bytes:
        if (record := lookup(name.decode())) is None:
            raise LookupError(f"no key at {name.decode()}")
        return record

    try:
        verifier = dkim.DKIM(message)
    except (dkim.MessageFormatError, IndexError) as error:
        raise AgentError(f"the header is too malformed to verify: {error}") from None
    verdicts = []
    fields = [value for name, value in verifier.headers if name.lower() == b"dkim-signature"]
    for number, field in enumerate(fields):
        try:
            problem = None if verifier.verify(number, find_key) else "the signature does not match"
        except Exception as error:  # dkimpy raises all kinds on malformed signatures
            problem = str(error) or repr(error)
        verdicts.append(Verdict(_tag(field, b"d"), _tag(field, b"s"), problem))
    return verdicts


def _tag(field: bytes, name: bytes) -> str:
    found = re.search(rb"(?:^|;)\s*%s\s*=\s*([^;\s]*)" % name, field)
    return decode_bytes(found[1]) if found else ""
