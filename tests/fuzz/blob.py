"""A damaged blob gives its content or DamagedError, and is never taken for a sound copy."""

import hashlib

from store import fs
from store.attachments import blob
from tests.fuzz import framing
from tests.fuzz.inputs import Choices, chunks, damaged, file_of, may_refuse, random_choices

seeds = random_choices


def content_of(data, sizes):
    return blob.Content(hashlib.sha256(data).digest(), len(data), lambda: chunks(data, sizes))


@framing.small_frames()
def run(data):
    choices = Choices(data)
    sent, level = choices.content() + choices.content(), choices.among(0, 1, 3)
    content, other = content_of(sent, choices.take(2)), content_of(sent[::-1] + b"x", b"\xff")
    valid, foreign = (b"".join(blob.encode(each, level)) for each in (content, other))
    stored = damaged(valid, choices, foreign)
    sound = stored.startswith(valid)
    with file_of(stored) as path, fs.File(path) as file:
        assert blob.holds(file, content) == sound
        with may_refuse(sound):
            found = blob.decode(file, content.hash, path)
            framing.check_reads(found, sent, choices, sound=sound)
