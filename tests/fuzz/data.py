"""The DATA reader, in any chunks, agrees with a reading line by line. Input: 4 sizes, the wire."""

from lmtp_deliver.lmtp.data import DataReader
from tests.fuzz.inputs import chunks
from tests.support.lmtp import line_by_line, stuffed


def seeds():
    wires = [b".\r\n", b"a\r\n..\r\n.b\r\n.\r\nQUIT\r\n", b"a\n.\nb\r\n.\nc\n.\r\n\r.\r\r\n.\r\n"]
    return [sizes + wire for sizes in (bytes(4), b"\1\2\0\4", b"\xff" * 4) for wire in wires]


def read(wire, sizes):
    reader, message, pieces = DataReader(), b"", iter(chunks(wire, sizes))
    for piece in pieces:
        message += reader.feed(piece)
        if reader.rest is not None:
            return message, reader.rest + b"".join(pieces)
    return None


def run(data):
    sizes, wire = data[:4], data[4:]
    for ended in wire, wire + b"\r\n.\r\n":
        assert read(ended, sizes) == line_by_line(ended)
    assert read(stuffed(wire + b"\r\n") + wire, sizes) == (wire + b"\r\n", wire)
