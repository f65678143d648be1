import io
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import shapes
from tests.support.mail import noise, wrapped
from tests.support.saving import SMALL, message, round_trip
from tests.support.shapes import leaf, multipart


@pytest.mark.parametrize("layout", ["mdbox", "sdbox"])
def test_any_bytes_in_any_chunks_come_back(open_store, layout):
    store, split = open_store(format=layout, min_size=8, text_min_size=8), []

    @given(shapes.chunked(shapes.MESSAGES | st.binary()))
    def check(chunks):
        split.append(round_trip(store, chunks).attachments)

    check()
    assert (min(split), max(split) > 1) == (0, True)


def test_any_range_of_the_reader_is_that_slice(open_store):
    store = open_store(**SMALL)

    @given(shapes.MESSAGES, st.lists(st.tuples(st.integers(0, 1500), st.integers(0, 300))))
    def check(sent, ranges):
        with message(store, round_trip(store, sent)).open() as stream:
            for offset, size in ranges:
                stream.raw.seek(offset)  # the buffer would hide all but the first read
                data = b""
                while more := stream.raw.read(size - len(data)):
                    data += more
                assert data == sent[offset : offset + size]

    check()


@pytest.mark.parametrize("compression", [0, 3])
def test_ranges_across_frames_and_parts_of_a_large_message(open_store, compression):
    parts = (
        leaf(wrapped(noise(2 << 20))),
        leaf(wrapped(noise(1_100_000, 1), 75, b"\n")),
        leaf(noise(600_000, 2).hex().encode(), b"8bit"),
    )
    sent, chance = multipart(*parts, preamble=b"kept\r\n" * 200_000), random.Random(0)
    store = open_store(compression=compression)
    saved = round_trip(store, shapes.cut(sent, chance.sample(range(len(sent)), 100)))
    assert saved.attachments == 3
    with message(store, saved).open() as stream:
        for _ in range(60):
            offset, size = chance.randrange(len(sent)), chance.choice([1, 77, 700_000])
            stream.seek(offset - len(sent), io.SEEK_END)
            assert stream.read(size) == sent[offset : offset + size]
        stream.seek(len(sent) + 1)
        assert stream.read() == b""


@pytest.mark.parametrize("edge", [0, 64 << 10, 1 << 20, 2 << 20, (2 << 20) + (256 << 10)])
@pytest.mark.parametrize("rule", [None, lambda part: None], ids=["split", "whole"])
def test_sizes_at_the_edge_of_a_buffer_lose_no_byte(open_store, edge, rule):
    store = open_store()
    for size in range(max(edge - 1, 0), edge + 4):
        assert round_trip(store, (b"\r\n" + noise(size))[:size], rule).size == size
