import base64

import pytest
from hypothesis import given, settings

from store.mime.base64run import Layout, Run
from tests.support import shapes
from tests.support.mail import noise, wrapped


def run_over(chunks):
    """The white space skipped, the layout, the content, and the bytes after the run."""
    run, content, later = Run(), b"", b""
    for chunk in chunks:
        if run.rest is None:
            content += run.feed(chunk)
        else:
            later += chunk
    if run.rest is None:
        content += run.feed(b"", final=True)
    assert run.size == len(content)
    return run.skipped, run.layout, content, run.rest + later


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 64, 75, 76])
@pytest.mark.parametrize("ending", [b"\r\n", b"\n", b" \r\n"])
def test_no_size_loses_its_last_line(width, ending):
    for size in range(60, 180):
        text = wrapped(content := noise(size), width, ending)
        layout = Layout(width, ending)
        assert (layout.encode(content), layout.encoded_size(size)) == (text, len(text))
        assert run_over([text]) == (0, layout, content, b"")
        assert run_over([text + ending]) == (0, layout, content, ending)


@pytest.mark.parametrize("width", [8, 7, 1000])
@pytest.mark.parametrize("size", [96, 97, 98, 99])
@pytest.mark.parametrize("tail", [b"", b"\r\n", b"\r\n\r\n-- \r\nA footer that is long enough"])
def test_a_chunk_edge_anywhere_changes_nothing(width, size, tail):
    text = b"\r\n" + wrapped(noise(size), width) + tail
    whole = run_over([text])
    assert whole[2:] == (noise(size), tail)
    for chunks in shapes.every_cut(text):
        assert run_over(chunks) == whole


@settings(max_examples=400)
@given(shapes.chunked(shapes.BASE64))
def test_irregular_text_is_decoded_only_as_far_as_it_encodes_back(chunks):
    text = b"".join(chunks)
    skipped, layout, content, rest = whole = run_over([text])
    assert text[:skipped] + wrapped(content, *layout) + rest == text
    assert run_over(chunks) == whole
    assert run_over(shapes.cut(text, range(len(text)))) == whole


def test_a_line_too_long_to_hold_is_still_decoded():
    text = base64.b64encode(content := noise(100_000)) + b"\r\n"
    assert run_over(shapes.cut(text, range(0, len(text), 30_000)))[2:] == (content, b"\r\n")
