"""Compress a record's frames again: hard and with a dictionary, or so that they need none."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import zstandard
from xxhash import xxh3_128
from zstandard import ZstdCompressionDict

from store import frames
from store.dbox.read import reader
from store.dbox.records import dictionary
from store.dbox.records.record import Body, StoredRecord
from store.dbox.volumes.roots import Roots
from store.errors import DamagedError
from store.spool import Spool

HARD = 12  # This is a zstd level. Level 19 takes three times as long, and saves 3% more.
_SAMPLE_SIZE = 32 << 10
_ALL_SAMPLES_SIZE = 8 << 20
_MIN_SAMPLES = 24
_MAX_DICTIONARY_SIZE = 256 << 10
_SAMPLE_BYTES_PER_DICTIONARY_BYTE = 16


def train(roots: Roots, records: Iterable[StoredRecord], count: int) -> ZstdCompressionDict | None:
    """Return a dictionary for these `count` records, if it saves more than its two copies cost."""
    samples = []
    sampled_size = 0
    for number, found in enumerate(records, 1):
        # The allowance grows with each record, so that samples come from all over.
        if sampled_size <= _ALL_SAMPLES_SIZE * number // count:
            sample = reader.assemble(roots, found, "a record").inline.read(0, _SAMPLE_SIZE)
            samples.append(sample)
            sampled_size += len(sample)
    if len(samples) < _MIN_SAMPLES:
        return None
    size = min(sampled_size // _SAMPLE_BYTES_PER_DICTIONARY_BYTE, _MAX_DICTIONARY_SIZE)
    try:
        trained = zstandard.train_dictionary(
            size, list(samples), k=1000, d=8, steps=1, split_point=1.0
        )
    except zstandard.ZstdError:  # There was too little to learn from.
        return None
    trial = samples[:: len(samples) // _MIN_SAMPLES]
    size_without = _compressed_size(trial, zstandard.ZstdCompressor())
    size_with = _compressed_size(trial, zstandard.ZstdCompressor(dict_data=trained))
    saving = (size_without - size_with) * count / len(trial)
    cost = dictionary.COPIES * len(zstandard.compress(trained.as_bytes()))
    return trained if saving > cost else None


def _compressed_size(samples: list[bytes], compressor: zstandard.ZstdCompressor) -> int:
    return sum(len(compressor.compress(sample)) for sample in samples)


def recompressed(roots: Roots, found: StoredRecord, where: str, packer: frames.Packer) -> Body:
    """Return the record's body in new frames, which have been read back and give the same bytes."""
    old = reader.assemble(roots, found, where).inline
    digest = found.record.digest
    # The record's digest covers its attachments too, so it cannot verify the frames alone.
    before = xxh3_128()
    after = xxh3_128()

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
    """Return the record, verified, in a form that needs no dictionary and so fits any file."""
    if not found.record.dictionary:
        reader.verify_body(roots, found, where)
        return found
    body = recompressed(roots, found, where, frames.Packer(HARD))
    return StoredRecord(replace(found.record, dictionary=()), found.offset, body)
