"""The DKIM round-trip check: read a message back, before it is committed, as a reader would."""

import binascii
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from xxhash import xxh3_128

from store import frames
from store.dbox.save.incoming import IncomingMessage
from store.errors import DamagedError
from store.mime import signatures
from store.mime.bodyhash import BodySpec, body_hashes


class ReadBack(NamedTuple):
    header: bytes
    body_hashes: dict[BodySpec, bytes]


def check(
    incoming: IncomingMessage, tags: list[dict[bytes, bytes]], content: Iterable[bytes]
) -> ReadBack:
    """Raise unless the content has the digest and the body hashes of the received bytes."""
    digest, header = xxh3_128(), bytearray()

    def body() -> Iterator[bytes]:
        for piece in content:
            digest.update(piece)
            wanted = len(incoming.header) - len(header)
            header.extend(piece[:wanted])
            yield piece[wanted:]

    specs = [signatures.body_spec(each) for each in tags]
    hashes = body_hashes(specs, body())
    # A hash that the signature itself states needs no second opinion from the received bytes.
    doubtful = {
        spec for spec, each in zip(specs, tags, strict=True) if hashes[spec] != _stated(each)
    }
    if doubtful:
        received = frames.chunks_of(incoming.spool, len(incoming.header), incoming.spool.size)
        if any(hashes[spec] != value for spec, value in body_hashes(doubtful, received).items()):
            raise DamagedError("a DKIM body hash differs from that of the received bytes")
    if digest.digest() != incoming.digest:
        raise DamagedError("the digest differs from that of the received bytes")
    return ReadBack(bytes(header), hashes)


def _stated(tags: dict[bytes, bytes]) -> bytes | None:
    try:
        return binascii.a2b_base64(tags.get(b"bh", b""))
    except binascii.Error:
        return None
