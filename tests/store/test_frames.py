import pytest

from store import DamagedError, frames
from store.frames import FRAME_SIZE, Frames
from tests.support.mail import noise

HASH = b"a content hash"


class Stored(bytes):
    def read(self, offset, size):
        return self[offset : offset + size]


def read(stored, size, offset=0, content_hash=HASH):
    return Frames(Stored(stored), 0, size, content_hash, "here").read(offset, size)


@pytest.mark.parametrize("level", [0, 3])
def test_no_flipped_or_missing_byte_gives_other_content(level):
    [stored] = frames.encode([content := b"text " * 20], HASH, level)
    assert read(stored, 100) == content
    for at in range(len(stored)):
        for bad in stored[:at], stored[:at] + bytes([stored[at] ^ 1]) + stored[at + 1 :]:
            with pytest.raises(DamagedError, match="here"):
                read(bad, 100)


@pytest.mark.parametrize("level", [0, 3])
def test_a_sound_frame_in_the_wrong_place_is_damage(level):
    one, two = frames.encode([b"a" * FRAME_SIZE, b"b" * FRAME_SIZE], HASH, level)
    for arguments in (two + one, 2 * FRAME_SIZE), (one, 5), (one, FRAME_SIZE, 0, b"other"):
        with pytest.raises(DamagedError):
            read(*arguments)


def test_a_ranged_read_does_not_decode_earlier_frames():
    one, two = frames.encode([b"a" * FRAME_SIZE + b"end"], HASH, 3)
    assert read(one[:-4] + b"harm" + two, FRAME_SIZE + 3, FRAME_SIZE) == b"end"


@pytest.mark.parametrize("size", [1, 5000, FRAME_SIZE])
def test_incompressible_content_is_stored_as_it_is(size):
    [stored] = frames.encode([content := noise(size)], HASH, 3)
    assert stored[frames.FRAME.size :] == content
