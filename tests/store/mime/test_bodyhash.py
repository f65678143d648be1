from itertools import product

from hypothesis import given, settings
from hypothesis import strategies as st

from store.mime.bodyhash import BodySpec, body_hashes
from tests.support import shapes
from tests.support.bodyhash import by_dkimpy

BODIES = shapes.soup(b"a", b" ", b"\t", b"\r", b"\n", b"\r\n", b"\x0b", b"\xa0")


def specs_for(limits):
    return list(map(BodySpec._make, product([False, True], ["sha1", "sha256"], [None, *limits])))


@settings(max_examples=300)
@given(shapes.chunked(BODIES | st.binary()), st.lists(st.integers(0, 60), max_size=3))
def test_any_body_in_any_chunks_hashes_as_in_dkimpy(chunks, limits):
    specs = specs_for(limits)
    assert body_hashes(specs, chunks) == by_dkimpy(specs, b"".join(chunks))


def test_every_short_body_at_every_cut_hashes_as_in_dkimpy():
    specs = [BodySpec(relaxed, "sha256", None) for relaxed in (False, True)]
    for size in range(6):
        for body in map(bytes, product(b"a \r\n", repeat=size)):
            expected = by_dkimpy(specs, body)
            for chunks in shapes.every_cut(body):
                assert body_hashes(specs, chunks) == expected, chunks


def test_a_long_stretch_of_empty_lines_counts_only_before_text():
    specs, empty = specs_for([150_000]), [b"\r\n" * 50_000] * 3
    chunks = [*empty, b"text", *empty]
    assert body_hashes(specs, chunks) == by_dkimpy(specs, b"".join(chunks))
