"""The DKIM round-trip check: read a message back, before it is committed, as a reader would."""

import binascii
import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

from xxhash import xxh3_128

from store import frames
from store.dbox.read import reader
from store.dbox.records.record import Record, StoredRecord
from store.dbox.save.incoming import IncomingMessage
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError, UnavailableError
from store.mime import signatures
from store.mime.bodyhash import BodySpec, body_hashes

_Tags: TypeAlias = dict[bytes, bytes]
"""The tags of one DKIM-Signature field."""

logger = logging.getLogger("store")


class _ReadBack(NamedTuple):
    header: bytes
    body_hashes: dict[BodySpec, bytes]


def check_once(roots: Roots, message: IncomingMessage, links: list[str]) -> None:
    """Check a signed message, and have it stored whole if splitting would change it.

    A check that raises does not count, so the message's further copies meet the error too.
    """
    if not message.is_checked:
        _check(roots, message, links)
        message.is_checked = True


def _check(roots: Roots, message: IncomingMessage, links: list[str]) -> None:
    options = roots.options
    verifies_signatures = options.dkim_check == "full"
    if options.dkim_check == "off" or not (links or verifies_signatures):
        return
    all_tags = signatures.signature_tags(message.header)
    if not all_tags:
        return
    try:
        read_back = _read_back(roots, message, all_tags, links)
    except Exception as error:  # A bug in reassembly is just what this check is for.
        if not links or isinstance(error, UnavailableError):
            raise
        logger.warning("a signed message is stored whole: when split, %s", error)
        message.fall_back_to_whole()
        read_back = _read_back(roots, message, all_tags, [])
    if verifies_signatures and options.dkim_keys:
        results = signatures.verify(read_back.header, read_back.body_hashes, options.dkim_keys)
        message.dkim = tuple(results)


def _read_back(
    roots: Roots, message: IncomingMessage, all_tags: list[_Tags], links: list[str]
) -> _ReadBack:
    record = Record(
        content_size=message.size, digest=message.digest, references=message.references(links)
    )
    stored = StoredRecord(record, 0, message.body())
    return _compare(message, all_tags, reader.assemble(roots, stored, "the new record").content())


def _compare(
    message: IncomingMessage, all_tags: list[_Tags], content: Iterable[bytes]
) -> _ReadBack:
    """Raise unless the content has the digest and the body hashes of the received bytes."""
    digest = xxh3_128()
    header = bytearray()

    def body() -> Iterator[bytes]:
        for piece in content:
            digest.update(piece)
            header_left = len(message.header) - len(header)
            header.extend(piece[:header_left])
            yield piece[header_left:]

    specs = [signatures.body_spec(tags) for tags in all_tags]
    hashes = body_hashes(specs, body())
    # A hash that the signature itself states needs no second opinion from the received bytes.
    doubtful = {
        spec for spec, tags in zip(specs, all_tags, strict=True) if hashes[spec] != _stated(tags)
    }
    if doubtful:
        received = frames.chunks_of(message.spool, len(message.header), message.size)
        for spec, received_hash in body_hashes(doubtful, received).items():
            if hashes[spec] != received_hash:
                raise DamagedError("a DKIM body hash differs from that of the received bytes")
    if digest.digest() != message.digest:
        raise DamagedError("the digest differs from that of the received bytes")
    return _ReadBack(bytes(header), hashes)


def _stated(tags: _Tags) -> bytes | None:
    """The body hash that a signature states, or None if that is no base64."""
    try:
        return binascii.a2b_base64(tags.get(b"bh", b""))
    except binascii.Error:
        return None
