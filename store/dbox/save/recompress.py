"""Compress a record's frames again: hard and with a dictionary, or so that they need none."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import zstandard
from xxhash import xxh3_128
from zstandard import ZstdCompressionDict

from store import frames
from store.dbox.read import reader
from store.dbox.records.record import Body, StoredRecord
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError
from store.spool import Spool

HARD = 12  # level 19 takes three times as long, and saves 3% more
_SAMPLE, _SAMPLES = 32 << 10, 8 << 20
_MAX_DICTIONARY, _MIN_SAMPLES = 256 << 10, 24


def train(roots: Roots, records: Iterable[StoredRecord], count: int) -> ZstdCompressionDict | None:
    """A dictionary for these records, if it saves more than its two copies cost."""
    samples, size = [], 0
    for number, found in enumerate(records, 1):
        if size <= _SAMPLES * number // count:  # from all over, not just the start
            samples.append(reader.assemble(roots, found, "a record").inline.read(0, _SAMPLE))
            size += len(samples[-1])
    if len(samples) < _MIN_SAMPLES:
        return None
    try:
        trained = zstandard.train_dictionary(
            min(size // 16, _MAX_DICTIONARY), [*samples], k=1000, d=8, steps=1, split_point=1.0
        )
    except zstandard.ZstdError:  # too little to learn from
        return None
    some = samples[:: len(samples) // _MIN_SAMPLES]
    plain, primed = (
        sum(len(compressor.compress(sample)) for sample in some)
        for compressor in (zstandard.ZstdCompressor(), zstandard.ZstdCompressor(dict_data=trained))
    )
    cost = 2 * len(zstandard.compress(trained.as_bytes()))
    return trained if (plain - primed) * count / len(some) > cost else None


def recoded(roots: Roots, found: StoredRecord, where: str, packer: frames.Packer) -> Body:
    """New frames, which have been read back and give the same bytes."""
    old, digest = reader.assemble(roots, found, where).inline, found.record.digest
    before, after = xxh3_128(), xxh3_128()

    def chunks() -> Iterator[bytes]:
        for chunk in frames.chunks_of(old, 0, old.size):
            before.update(chunk)
            yield chunk

    spool = Spool(f"{roots.data}/spool")
    for frame in packer.encode(chunks(), digest):
        spool.write(frame)
    new = frames.Frames(spool, 0, old.size, digest, where, lambda: packer.dictionary)
    for chunk in frames.chunks_of(new, 0, new.size):
        after.update(chunk)
    if before.digest() != after.digest():
        raise DamagedError(f"{where} changed when it was compressed again")
    return Body(spool, 0, spool.size)


def portable(roots: Roots, found: StoredRecord, where: str) -> StoredRecord:
    """The record, verified, in a form that can be copied into any file."""
    if not found.record.dictionary:
        reader.verify_body(roots, found, where)
        return found
    body = recoded(roots, found, where, frames.Packer(HARD))
    return StoredRecord(replace(found.record, dictionary=()), found.offset, body)
