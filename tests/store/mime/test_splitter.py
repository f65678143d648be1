import base64
import hashlib

from hypothesis import given, settings

from store.mime.splitter import Splitter
from tests.support import shapes


def cuts_of(chunks):
    splitter = Splitter(lambda part: True, 16, b"salt")
    return [cut for chunk in chunks for cut in splitter.feed(chunk)] + splitter.finish()


@settings(max_examples=200)
@given(shapes.chunked(shapes.MESSAGES))
def test_cuts_and_hashes_do_not_depend_on_chunks(chunks):
    sent, end = b"".join(chunks), 0
    cuts = cuts_of([sent])
    assert cuts_of(chunks) == cuts_of(shapes.cut(sent, range(len(sent)))) == cuts
    for cut in cuts:
        assert cut.offset >= end
        text = sent[cut.offset : (end := cut.offset + cut.length)]
        content = base64.b64decode(text) if cut.layout else text
        assert (cut.size, cut.hash) == (len(content), hashlib.sha256(b"salt" + content).digest())
