import base64
import hashlib

import pytest
from hypothesis import given, settings

from store.mime.base64run import ONE_LINE, Layout
from store.mime.splitter import Cut, Splitter, size_rule
from tests.support import shapes
from tests.support.mail import noise, wrapped
from tests.support.shapes import forwarded, leaf, multipart

SALT = b"salt"
USUAL = Layout(76, b"\r\n")
CONTENT = noise(200)
ENCODED = wrapped(CONTENT)


def cuts_of(chunks, rule=lambda part: True, min_size=16):
    splitter = Splitter(rule, min_size, SALT)
    return [cut for chunk in chunks for cut in splitter.feed(chunk)] + splitter.finish()


def cut_at(sent, text, layout=None):
    """The cut that takes `text`, which occurs once, out of a message."""
    assert sent.count(text) == 1
    content = base64.b64decode(text) if layout else text
    content_hash = hashlib.sha256(SALT + content).digest()
    return Cut(sent.index(text), len(text), layout, len(content), content_hash)


@pytest.mark.parametrize("layout", [USUAL, Layout(64, b"\n"), Layout(75, b" \r\n"), ONE_LINE])
def test_base64_is_cut_out_and_hashed_decoded_however_it_is_wrapped(layout):
    text = wrapped(CONTENT, layout.width, layout.ending)
    sent = multipart(leaf(b"hello", b"7bit"), leaf(text + b"\r\n"))
    for chunks in shapes.every_cut(sent):
        assert cuts_of(chunks) == [cut_at(sent, text, layout)]


def test_each_large_leaf_is_cut_out_in_order_even_from_a_forwarded_message():
    binary = noise(100, 1)
    sent = multipart(leaf(binary, b"binary"), forwarded(multipart(leaf(ENCODED), boundary=b"in")))
    assert cuts_of([sent]) == [cut_at(sent, binary), cut_at(sent, ENCODED, USUAL)]


def test_a_short_footer_stays_and_a_long_one_is_cut_out_as_it_is():
    sent = leaf(ENCODED + b"\r\n-- \r\nSent by a list.")
    assert cuts_of([sent], min_size=100) == [cut_at(sent, ENCODED, USUAL)]
    footer = b"\r\n-- \r\n" + b"A long disclaimer. " * 5
    sent = leaf(ENCODED + footer)
    assert cuts_of([sent], min_size=100) == [cut_at(sent, ENCODED, USUAL), cut_at(sent, footer)]


def test_a_part_is_cut_out_from_exactly_the_minimum_encoded_size():
    sent = leaf(ENCODED)
    assert cuts_of([sent], min_size=len(ENCODED)) == [cut_at(sent, ENCODED, USUAL)]
    assert cuts_of([sent], min_size=len(ENCODED) + 1) == []


@pytest.mark.parametrize(
    ("answer", "is_cut"), [(True, True), (100, True), (1000, False), (False, False), (None, False)]
)
def test_the_rule_decides(answer, is_cut):
    sent = leaf(ENCODED)
    expected = [cut_at(sent, ENCODED, USUAL)] if is_cut else []
    assert cuts_of([sent], rule=lambda part: answer) == expected


def test_displayed_text_has_its_own_minimum():
    displayed = leaf(wrapped(noise(200, 1)), kind=b"text/plain")
    attached = leaf(ENCODED, kind=b"text/plain; name=notes.txt")
    sent = multipart(displayed, attached)
    assert cuts_of([sent], rule=size_rule(100, 1000)) == [cut_at(sent, ENCODED, USUAL)]


@settings(max_examples=200)
@given(shapes.chunked(shapes.MESSAGES))
def test_cuts_and_hashes_do_not_depend_on_chunks(chunks):
    sent = b"".join(chunks)
    cuts = cuts_of([sent])
    assert cuts_of(chunks) == cuts
    assert cuts_of(shapes.cut(sent, range(len(sent)))) == cuts
    end = 0
    for cut in cuts:
        assert cut.offset >= end
        end = cut.offset + cut.length
        text = sent[cut.offset : end]
        content = base64.b64decode(text) if cut.layout else text
        assert cut.size == len(content)
        assert cut.hash == hashlib.sha256(SALT + content).digest()


@given(shapes.MESSAGES)
def test_an_attachment_is_cut_out_whatever_malformed_part_comes_before_it(malformed):
    text = wrapped(noise(200, 9))
    sent = multipart(malformed, leaf(text))
    assert cuts_of([sent])[-1:] == [cut_at(sent, text, USUAL)]
