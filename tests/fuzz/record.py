"""A scan of a damaged mail file finds each untouched record, and none that was not written."""

from xxhash import xxh3_128_digest

from store import fs, header
from store.dbox.files import mailfile
from store.dbox.records import record
from store.dbox.records.record import Body, Record, Reference
from tests.fuzz import framing
from tests.fuzz.inputs import Choices, damaged, file_of, may_refuse, random_choices

SALT, OTHER_SALT = 0x8D3A_51C7_E902_64BF, 0xF1E2_D3C4_B5A6_9788
seeds = random_choices


class Bytes(bytes):
    def read(self, offset, size):
        return self[offset : offset + size]


def chosen_record(choices, content):
    reference = Reference(len(content), choices.below(255), 76, b"\r\n", "ab/link")
    extras = {"references": (reference,)}, {"tombstones": (b"instance",)}, {"unknown": {99: (1,)}}
    return Record(
        guid=choices.take(2) * 8,
        mailbox=choices.among("INBOX", "Entwürfe"),
        content_size=len(content),
        digest=xxh3_128_digest(content),
        prefix=choices.take(choices.below(8)),
        **choices.among({}, *extras),
    )


def mail_file(choices, salt):
    """Its bytes, and by offset each record, its content and its end."""
    data, written = header.encode(mailfile.MAGIC, {"salt": salt, "created": 1}), {}
    for _ in range(1 + choices.below(3)):
        content = choices.content() + choices.among(b"", data)  # mail may quote a mail file
        one, offset = chosen_record(choices, content), len(data)
        body = Bytes(framing.encode(content, one.digest, choices.among(0, 3)))
        pieces = record.encode(record.metadata(one), Body(body, 0, len(body)), offset, salt)
        data += b"".join(pieces)
        written[offset] = (one, content, len(data))
    return data, written


def check_scan(found, written, untouched, choices):
    assert untouched <= {each.offset for each in found}
    for each in found:
        assert each.offset in written
        one, content, end = written[each.offset]
        assert (each.record, each.end) == (one, end)
        stored = framing.decode(each.body, len(content), one.digest)
        framing.check_reads(stored, content, choices, sound=each.offset in untouched)


@framing.small_frames()
def run(data):
    choices = Choices(data)
    valid, written = mail_file(choices, SALT)
    foreign = mail_file(Choices(data), OTHER_SALT)[0] if choices.below(2) else b""
    stored = damaged(valid, choices, foreign)
    untouched = {at for at, (*_, end) in written.items() if stored[at:end] == valid[at:end]}
    has_header = stored.startswith(valid[: min(written)])
    with file_of(stored) as path, fs.File(path) as file:
        for offset, (one, *_) in written.items():
            with may_refuse(offset in untouched):
                assert record.decode(file, offset, SALT, path).record == one
        check_scan(list(mailfile.scan(file, SALT)), written, untouched, choices)
        if has_header:
            check_scan(list(mailfile.scan(file)), written, untouched, choices)
        elif not foreign:  # with no header, nothing tells which of two files this one was
            check_scan(list(mailfile.scan(file)), written, set(), choices)
