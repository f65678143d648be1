"""A message's DKIM signatures: which body hashes they need, and whether they verify."""

import base64
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from store.mime.bodyhash import BodySpec
from store.mime.part import fields_named, value_of

KeyLookup: TypeAlias = Callable[[str], bytes | None]
"""The TXT record at a DNS name, or None if there is none. Raises OSError if it cannot tell."""

MAX_VERIFIED = 5  # RFC 6376 6.1 lets a verifier bound its work
# dkimpy takes quadratic time in the number of header lines, and in the length of a signature.
_MAX_LINES = 2000
_MAX_FIELD = 8 << 10
_MAX_LIMIT_DIGITS = 76  # The l= tag, by RFC 6376 3.5.
_MAX_DNS_NAME = 255
_HEADER_END = re.compile(rb"\n\r?\n")


class DkimResult(NamedTuple):
    """The outcome of verifying one signature."""

    domain: str
    selector: str
    result: str
    """pass, fail, temperror or permerror, as in RFC 8601."""


def header_of(start: bytes) -> bytes | None:
    """Return the header block with its blank line, or None if it does not end in these bytes."""
    found = _HEADER_END.search(b"\n" + start)
    return start[: found.end() - 1] if found else None


def signature_tags(header: bytes) -> list[dict[bytes, bytes]]:
    """Return the tags of each DKIM-Signature field. One that does not parse has no tags."""
    fields = [value_of(field) for _, field in fields_named(header, "dkim-signature")]
    return [_tags(field) for field in fields]


def _tags(field: bytes) -> dict[bytes, bytes]:
    """Parse a tag list (RFC 6376 3.2). dkimpy can too, but takes 60 ms to import."""
    tags = {}
    for spec in field.strip().removesuffix(b";").split(b";"):
        name, equals_sign, value = spec.partition(b"=")
        if not equals_sign or name.strip() in tags:
            return {}
        tags[name.strip()] = value.strip()
    return tags


def body_spec(tags: dict[bytes, bytes]) -> BodySpec:
    """Return which body hash a signature with these tags needs."""
    limit = tags.get(b"l", b"")
    return BodySpec(
        relaxed=tags.get(b"c", b"").lower().endswith(b"/relaxed"),
        algorithm="sha1" if tags.get(b"a", b"").lower().endswith(b"-sha1") else "sha256",
        limit=int(limit) if limit.isdigit() and len(limit) <= _MAX_LIMIT_DIGITS else None,
    )


def verify(header: bytes, hashes: dict[BodySpec, bytes], keys: KeyLookup) -> list[DkimResult]:
    """Verify the first MAX_VERIFIED signatures, and return a result for each.

    The caller supplies the body hashes, so that dkimpy needs no body in memory.
    """
    results = []
    for index, tags in enumerate(signature_tags(header)[:MAX_VERIFIED]):
        try:
            result = "pass" if _verify_signature(header, index, hashes, keys) else "fail"
        except OSError:
            result = "temperror"
        except Exception:  # dkimpy raises all kinds on malformed mail, which is still delivered.
            result = "permerror"
        domain = tags.get(b"d", b"")[:_MAX_DNS_NAME].decode(errors="replace")
        selector = tags.get(b"s", b"")[:_MAX_DNS_NAME].decode(errors="replace")
        results.append(DkimResult(domain, selector, result))
    return results


def _verify_signature(
    header: bytes, index: int, hashes: dict[BodySpec, bytes], keys: KeyLookup
) -> bool:
    import dkim

    def lookup(name: bytes, **_: Any) -> bytes:
        record = keys(name.decode().rstrip("."))
        if record is None:
            raise LookupError(name)
        return record

    if header.count(b"\n") > _MAX_LINES:
        raise ValueError("the header is too long")
    verifier = dkim.DKIM(header)
    values = [value for name, value in verifier.headers if name.lower() == b"dkim-signature"]
    if len(values[index]) > _MAX_FIELD:
        raise ValueError("the signature is too long")
    tags, signed_names, signature_fields = verifier.verify_headerprep(index)
    if tags.get(b"l") == b"":  # dkimpy notices an empty l= only when it hashes the body itself.
        raise ValueError("l= is empty")
    # With bh= removed, dkimpy verifies only the header, so we compare the body hash here.
    signed_body_hash = base64.b64decode(tags.pop(b"bh"))
    if signed_body_hash != hashes[body_spec(tags)]:
        return False
    return bool(verifier.verify_sig(tags, signed_names, signature_fields[index], lookup))
