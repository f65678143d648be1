import pytest
from hypothesis import given, settings

from store.mime.scanner import Body, Scanner, Start
from tests.support import shapes
from tests.support.shapes import forwarded, multipart


def scan(chunks):
    """The events, with each leaf's body in one piece."""
    scanner, events = Scanner(), []
    found = [event for chunk in chunks for event in scanner.feed(chunk)]
    for event in [*found, *scanner.finish()]:
        if isinstance(event, Body) and isinstance(events[-1], Body):
            event = Body(events.pop().data + event.data)
        events.append(event)
    return events


ONE, TWO = b"\r\none", b"A: b\r\n\r\ntwo"
CASES = {
    "inner close before an outer one": multipart(multipart(ONE, TWO, boundary=b"in")),
    "inner close missing": multipart(multipart(ONE, boundary=b"in", close=False), TWO),
    "outer is a prefix of inner": multipart(multipart(ONE, TWO, boundary=b"edge2")),
    "inner is a prefix of outer": multipart(multipart(ONE, boundary=b"ed"), TWO),
    "one boundary twice": multipart(multipart(ONE), TWO),
    "no close": multipart(ONE, TWO, close=False),
    "preamble": multipart(ONE, TWO, preamble=b"--edgy\r\n"),
    "delimiter in the epilogue": multipart(ONE, TWO, epilogue=b"\r\n--edge\r\n\r\nthree"),
    "padded delimiters": multipart(ONE, TWO).replace(b"--edge\r\n", b"--edge \t\r\n"),
    "line feeds": multipart(ONE, TWO).replace(b"\r\n", b"\n"),
    "empty parts": multipart(b"", ONE, b"A: b", b"A: b\r\n", TWO),
    "forwarded": multipart(forwarded(multipart(ONE, boundary=b"in")), forwarded(TWO)),
    "digest": multipart(b"\r\n" + ONE, b"\r\n" + TWO).replace(b"mixed", b"digest"),
}


@pytest.mark.parametrize("sent", CASES.values(), ids=CASES)
def test_the_parts_are_found_wherever_a_chunk_ends(sent):
    whole = scan([sent])
    assert [event.data for event in whole if isinstance(event, Body)] == [b"one", b"two"]
    for chunks in shapes.every_cut(sent):
        assert scan(chunks) == whole


@pytest.mark.parametrize("padding", range(990, 996))
def test_a_delimiter_near_the_longest_line_does_not_depend_on_chunks(padding):
    sent = multipart(ONE + b"\r\n--edge" + b" " * padding + b"\r\n" + TWO)
    assert scan(shapes.cut(sent, range(len(sent)))) == scan([sent])


@settings(max_examples=200)
@given(shapes.chunked(shapes.MESSAGES))
def test_events_tell_true_offsets_in_any_chunks(chunks):
    sent = b"".join(chunks)
    events, open_parts = scan([sent]), []
    assert scan(chunks) == scan(shapes.cut(sent, range(len(sent)))) == events
    for event in events:
        if isinstance(event, Start):
            assert sent.startswith(event.part.header, event.part.offset)
            open_parts.append(event.part)
        elif isinstance(event, Body):
            assert sent.startswith(event.data, open_parts[-1].body_offset)
        else:
            assert open_parts.pop().body_offset <= event.offset <= len(sent)
    assert not open_parts
