"""The one place where the targets call the frame codec."""

from unittest.mock import patch

from store import frames
from tests.fuzz.inputs import may_refuse


def small_frames():
    """So that a short input spans several."""
    return patch.object(frames, "FRAME_SIZE", 100)


def encode(content, content_hash, level):
    return b"".join(frames.encode([content], content_hash, level))


def decode(body, size, content_hash):
    return frames.Frames(body.source, body.start, size, content_hash, "fuzz")


def check_reads(stored, content, choices, *, sound):
    """Each range is right or refused, whatever was read or refused before it."""
    assert stored.size == len(content)
    some = [(choices.below(len(content) + 2), choices.below(255)) for _ in range(2)]
    for offset, size in [*some, (0, len(content) + 1)]:
        with may_refuse(sound):
            assert stored.read(offset, size) == content[offset : offset + size]
