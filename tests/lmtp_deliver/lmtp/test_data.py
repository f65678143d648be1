from itertools import combinations_with_replacement, pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmtp_deliver.lmtp.data import DataReader
from tests.support.lmtp import line_by_line, stuffed


def read(wire, cuts):
    """The message, and what is left for the next command."""
    reader, message = DataReader(), b""
    for start, stop in pairwise((0, *sorted(min(cut, len(wire)) for cut in cuts), len(wire))):
        message += reader.feed(wire[start:stop])
        if reader.rest is not None:
            return message, reader.rest + wire[stop:]
    return None


@pytest.mark.parametrize(
    ("wire", "message", "rest"),
    [
        (b".\r\n", b"", b""),
        (b"\r\n.\r\n", b"\r\n", b""),
        (b"..\r\n.\r\nQUIT\r\n", b".\r\n", b"QUIT\r\n"),
        (b"a\r\n...\r\n.b\r\n.\r\n.\r\n", b"a\r\n..\r\nb\r\n", b".\r\n"),
        (b"a\n.\nRSET\r\n.\r\n", b"a\n.\nRSET\r\n", b""),
        (b"a\r\n.\nRSET\r\n.\r\n", b"a\r\n\nRSET\r\n", b""),
        (b"a\n.\r\nRSET\r\n.\r\n", b"a\n.\r\nRSET\r\n", b""),
        (b"a\r.\rRSET\r\n.\r\r\n.\r\n", b"a\r.\rRSET\r\n\r\r\n", b""),
        (b"\r\n.\0\r\n.\r\n", b"\r\n\0\r\n", b""),
    ],
)
def test_only_crlf_dot_crlf_ends_data_wherever_it_is_cut(wire, message, rest):
    assert read(wire, range(len(wire))) == (message, rest)
    for cuts in combinations_with_replacement(range(len(wire) + 1), 2):
        assert read(wire, cuts) == (message, rest), cuts


pieces = st.sampled_from([b"\r\n", b"\r", b"\n", b".", b"\r\n.", b"a"]) | st.binary(max_size=3)
texts = st.lists(pieces, max_size=30).map(b"".join)
cuts = st.lists(st.integers(0, 60), max_size=20)


@settings(max_examples=300)
@given(texts, cuts)
def test_blocks_read_as_lines_would(wire, cuts):
    assert read(wire, cuts) == line_by_line(wire)


@settings(max_examples=300)
@given(texts, texts, cuts)
def test_any_message_in_any_chunks_comes_back(text, rest, cuts):
    assert read(stuffed(text + b"\r\n") + rest, cuts) == (text + b"\r\n", rest)
